"""Today's fits against those of release 0.2.0. The method may improve; a result may not stray."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests import pinned

RELEASED = json.loads((Path(__file__).parent / "samples/fits-0.2.0.json").read_text("utf-8"))
# The release had these wrong.
CORRECTED = {"plane, noise in u"}


@pytest.mark.parametrize("name", [name for name in RELEASED if name not in CORRECTED])
def test_a_fit_agrees_with_the_released_one(name):
    then = RELEASED[name]
    now = pinned.outcome(pinned.fitted(name), then["radii"])
    assert (now["order"], now["findings"]) == (then["order"], then["findings"])
    apart = np.subtract(now["kernel"], then["kernel"]) / np.hypot(now["band"], then["band"])
    assert np.sqrt(np.mean(np.nan_to_num(apart) ** 2)) < 2
