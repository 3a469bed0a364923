"""A warning that everyone learns to ignore protects no one."""

from benchmarks.sound_searches import warnings_on, warnings_on_files


def test_sound_searches_stay_quiet():
    assert {seed: found for seed in range(200) if (found := warnings_on(seed))} == {}


def test_sound_searches_with_side_files_stay_quiet():
    assert {seed: found for seed in range(40) if (found := warnings_on_files(seed))} == {}
