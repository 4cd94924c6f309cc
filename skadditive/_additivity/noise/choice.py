"""From `robust` and `equal_var` to a kind of noise."""

from skadditive._additivity.noise.counts import Counts
from skadditive._additivity.noise.normal import Noise
from skadditive._additivity.noise.resistant import Resistant
from skadditive._arguments import check_flag
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations


def choose_noise(
    robust: bool = False, equal_var: bool = True, data: Observations | None = None
) -> Noise:
    """Return the noise that `robust` and `equal_var` name, within the family of the data."""
    clips, evens = check_flag("robust", robust), not check_flag("equal_var", equal_var)
    noise = Resistant(clips, evens) if clips or evens else Noise()
    if data is None or data.family is NORMAL:
        return noise
    return Counts(noise, data.family, data.family.are_whole(data.y, data.design.weights))
