"""`estlimits test`: the significance of the zero-lag."""

from collections.abc import Mapping
from typing import Any

from estlimits._tools.errors import InputError
from estlimits.analysis.inputs import Inputs, load_inputs
from estlimits.analysis.negation import negated_test
from estlimits.analysis.results import TestResult, ZeroLagResults
from estlimits.checks.background import mismatch_warnings
from estlimits.config import ConfigLike, load_config
from estlimits.doubts import messages
from estlimits.limits.criteria import stacking_test
from estlimits.significance.interface import significance_of
from estlimits.significance.stacking.repeated import repeated_test


def run_tests(
    config: ConfigLike, *, overrides: Mapping[str, Any] | None = None, progress: bool = False
) -> ZeroLagResults:
    """Each of the config's tests on its zero-lag. Injections are not read."""
    checked = load_config(config, overrides)
    if checked.zerolag.file is None and not checked.zerolag.simulated:
        raise InputError("zerolag: a test needs the zero-lag's events; give its `file`")
    inputs = load_inputs(checked, with_injections=False, progress=progress)
    tests, warnings = significances(inputs)
    return ZeroLagResults(
        title=checked.title,
        simulated=inputs.simulated,
        warnings=list(messages(inputs.doubts)) + warnings,
        fap_threshold=checked.limit.fap_threshold,
        tests=tests if checked.sign > 0 else [negated_test(test) for test in tests],
        inputs=inputs.accounts,
        provenance=inputs.provenance,
    )


def significances(inputs: Inputs) -> tuple[list[TestResult], list[str]]:
    """The results, and their warnings: once each, where all tests share them."""
    background, zerolag = inputs.background, inputs.zerolag
    if zerolag is None:
        return [], []
    shared = mismatch_warnings(background, zerolag)
    threshold = inputs.config.limit.fap_threshold
    results, warnings = [], list(shared)
    for name, test in inputs.tests.items():
        result, stacking = significance_of(test, background, zerolag), stacking_test(test)
        rounds = []
        if stacking is not None and result.fap <= threshold:
            rounds = repeated_test(stacking, background, zerolag, fap_threshold=threshold)[1:]
        results.append(TestResult(test=name, rounds=tuple(rounds), **vars(result)))
        warnings += [f"{name}: {warning}" for warning in result.warnings if warning not in shared]
    return results, warnings
