import importlib.util
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments import study


def test_an_interrupted_study_repeats_only_the_unfinished_jobs(tmp_path):
    calls = []

    def square(x):
        calls.append(x)
        if calls == [1, 2]:
            raise KeyboardInterrupt
        return {"square": x * x}

    jobs = {(x,): partial(square, x) for x in (1, 2, 3)}
    with pytest.raises(KeyboardInterrupt):
        study.run(jobs, tmp_path)
    assert study.run(jobs, tmp_path) == {(x,): {"square": x * x} for x in (1, 2, 3)}
    assert calls == [1, 2, 2, 3]


def test_a_result_is_not_reused_for_other_arguments(tmp_path):
    def power(x, exponent):
        return {"value": x**exponent}

    for x, exponent in [(2, 2), (3, 2), (3, 3)]:
        results = study.run({("job",): partial(power, x, exponent=exponent)}, tmp_path)
        assert results["job",]["value"] == x**exponent


def test_a_result_is_not_reused_after_the_code_changes(tmp_path):
    source = tmp_path / "settings.py"

    def read():
        return {"text": source.read_text(encoding="utf-8")}

    module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("s", source))
    for text in ("SIZE = 1", "SIZE = 2"):
        source.write_text(text, encoding="utf-8")
        assert study.run({(): partial(read)}, tmp_path, uses=[module])[()]["text"] == text


@given(st.floats(-4, 4), st.floats(1e-6, 1e6))
def test_the_rate_of_a_power_law_is_its_exponent(exponent, factor):
    dx = np.array([0.1, 0.2, 0.7])
    assert study.rate(dx, factor * dx**exponent) == pytest.approx(exponent, abs=1e-9)
