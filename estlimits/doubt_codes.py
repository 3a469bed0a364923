"""Every code that a `Doubt` may have. `make doubts` copies them into docs/doubts.md."""

from typing import NamedTuple


class Explanation(NamedTuple):
    topic: str
    cause: str
    remedy: str


_RUN = "The run"
_FILES = "Files and livetimes"
_EVENTS = "The background and the zero-lag"
_LISTED = "How the injections are listed"
_FOUND = "Which injections are found"
_REACH = "The reach of the injections"
_WAVEFORMS = "Waveforms"
_PIPELINES = "Particular pipelines"
_PARTS = "Periods and classes"
_TESTS = "Significance"
_LIMITS = "Solving for the limit"

CODES: dict[str, Explanation] = {
    "simulated-input": Explanation(
        _RUN,
        "Some of the input is simulated, so the results are not a measurement.",
        "Call them simulated wherever you quote them.",
    ),
    "closed-box": Explanation(
        _RUN,
        "The box is closed: nothing here depends on the zero-lag's events. If a slide stands in "
        "for them, the results are a rehearsal.",
        "To open the box, run again without `--closed-box`, `closed` and any `stand_in`.",
    ),
    "partly-simulated": Explanation(
        _RUN,
        "Either the background or the injections are simulated and the other is read from a file, "
        "so their statistics may be on different scales.",
        "Match the scales with `statistic_scale` and `threshold` in `[simulation]`.",
    ),
    "changed-file": Explanation(
        _RUN,
        "An input file has changed since this config was resolved.",
        "Restore the file to repeat the earlier run, or expect other numbers.",
    ),
    "other-version": Explanation(
        _RUN,
        "A config was resolved by another version of estlimits. Or a saved file is from before a "
        "correction to the limits on sources at given distances.",
        "Install that version to repeat the earlier run exactly. To have the corrected limits, run "
        "the file's config again.",
    ),
    "other": Explanation(
        _RUN,
        "A plug-in, or a result saved by an earlier version, gave a warning that has no code.",
        "Read the message. For a saved result, run its config again to get the codes.",
    ),
    "skipped-line": Explanation(
        _FILES,
        "Some of a file is left out: a line above a table with no header, or the other pages of"
        " a list.",
        "If a line holds data, mend it. Otherwise start it with `#`. Save all of a list's pages"
        " in one file.",
    ),
    "unapplied-mask": Explanation(
        _FILES,
        "A column looks like a mask, but true could mean either kept or missing, so it is not "
        "applied.",
        "If it marks missing values, name it after its column, as in `stat.mask`.",
    ),
    "implausible-unit": Explanation(
        _FILES,
        "Some values are far from what their unit implies, or weights look like logarithms.",
        "Check the units in the run's account of its inputs. Give the right one in the column's"
        " name, or with `far_unit`, `ifar_unit` or `time_unit`. Name logarithms as "
        "`log10_weight`.",
    ),
    "unclear-segments": Explanation(
        _FILES,
        "A list of segments or vetoes may not mean what it is taken for, or its vetoes touch "
        "none of the analysed time.",
        "Pick its rows with `flag` or `where`, and check that it holds GPS times. If it is of "
        "several detectors, name each row's in a column `ifo`.",
    ),
    "unused-weights": Explanation(
        _FILES,
        "The background has a column that looks like weights, and it is not used.",
        "If a row stands for several events, name that column as `weight` in `[background]`.",
    ),
    "livetime-conflict": Explanation(
        _FILES,
        "The livetime disagrees with the one that a file records, with the events' times, or with "
        "the time in which injections were analysed. Or the slides' counts drift with their "
        "numbers, as when they do not wrap round.",
        "Give the time that was really analysed as `segments` in `[zerolag]`, or leave out "
        "`livetime` to use the file's. If slides lose time, give the sum of what is left of them "
        "as the background's `livetime`.",
    ),
    "implied-livetime": Explanation(
        _FILES,
        "A cumulative curve has no livetime, so one was inferred from its rates.",
        "Give the real `livetime` in `[background]`.",
    ),
    "fractional-counts": Explanation(
        _FILES,
        "A cumulative curve's rate times its livetime does not end in a few whole events.",
        "Check `livetime` and `rate_unit` in `[background]`.",
    ),
    "statistic-direction": Explanation(
        _EVENTS,
        "Larger values are ranked as louder, but the statistic's name suggests the opposite.",
        'Set `louder` in `[background]` to `"lower"` or `"higher"`.',
    ),
    "different-statistics": Explanation(
        _EVENTS,
        "Two sections are ranked by different columns, though one file has both.",
        "Give every section the same `statistic`, unless the two columns are one quantity.",
    ),
    "uneven-cuts": Explanation(
        _EVENTS,
        "A cut on the background is not applied to another section whose file has that column, or "
        "a target's off-source ends well above its other events.",
        "Apply the same cuts to every section. For injections, use `found_where`; for targets, "
        "`threshold`.",
    ),
    "uneven-vetoes": Explanation(
        _EVENTS,
        "Vetoes reach some sections and not others: the files' flags differ, or the zero-lag "
        "has no GPS times.",
        "Give every section files with the same flags. Name the zero-lag's GPS times as `time`.",
    ),
    "repeated-events": Explanation(
        _EVENTS,
        "The loudest events are listed several times, as when a merged file is read with its "
        "parts, or slides wrap round.",
        "List each event once, and count each slide once in the livetime.",
    ),
    "zerolag-in-background": Explanation(
        _EVENTS,
        "The background includes the zero-lag's events, or a file with no time slides is used as "
        "the background.",
        "Use time slides for the background, and remove the zero lag with a cut such as `lag != "
        "0`.",
    ),
    "slides-in-zerolag": Explanation(
        _EVENTS,
        "The zero-lag includes time slides.",
        "Give `[zerolag]` a cut such as `lag == 0`.",
    ),
    "short-background": Explanation(
        _EVENTS,
        "The background's livetime is short beside the zero-lag's, where it should be far longer.",
        "Check that the two livetimes are not swapped, and check their units.",
    ),
    "zerolag-count": Explanation(
        _EVENTS,
        "The zero-lag has far more or far fewer events than the background predicts.",
        "Check both livetimes and their units, and that both had the same cuts.",
    ),
    "zerolag-shape": Explanation(
        _EVENTS,
        "The zero-lag's events as a whole are far louder or far quieter than the background's.",
        "Check that both files hold the same statistic, on the same scale.",
    ),
    "unranked-events": Explanation(
        _EVENTS,
        "Some zero-lag events are quieter than the whole background. They have no rank and are "
        "left out.",
        "Nothing is needed if the background was stored with a higher threshold. Otherwise check "
        "the cuts.",
    ),
    "mixed-precision": Explanation(
        _EVENTS,
        "Only one of the background and the zero-lag is float32, and a loud event is within "
        "rounding of a background event, so a tie may be missed.",
        "Store both statistics with the same precision.",
    ),
    "thinned-background": Explanation(
        _EVENTS,
        "Where the result is decided, the background has only a few rows, each weighted to stand "
        "for many events.",
        "Keep the loudest background events unthinned.",
    ),
    "missed-not-listed": Explanation(
        _LISTED,
        "The files seem to hold only the injections that were found, or to lack the draws that "
        "were rejected before injection.",
        "List the others too, or give `injected` and `range`. For a grid, give `amplitudes` and "
        "`injected_each`.",
    ),
    "injected-count": Explanation(
        _LISTED,
        "The stated number of injections may include some that the cuts or segments leave out, or "
        "it disagrees with the files.",
        "Make `injected` count only those that pass the cuts and segments, and list files of one "
        "run only.",
    ),
    "repeated-injections": Explanation(
        _LISTED,
        "Amplitudes that should be random are repeated exactly, so injections may be listed more "
        "than once.",
        "List each injection once.",
    ),
    "wrong-distribution": Explanation(
        _LISTED,
        "The injected amplitudes or distances do not follow the stated distribution.",
        "Check `distribution`, `range` and `drawn_in`, and that every missed injection is listed.",
    ),
    "wrong-density": Explanation(
        _LISTED,
        "The given densities do not match how many injections lie at each amplitude.",
        "Give the density of the amplitude or distance alone, per unit of its column, and count "
        "every missed injection.",
    ),
    "weights-mean": Explanation(
        _LISTED,
        "The injections' weights do not have a mean of 1, so they are not a ratio of two "
        "densities, or the campaign covers only part of the wanted population.",
        "Normalise both densities. Weights for a rate that evolves should instead be 1 at zero "
        "distance.",
    ),
    "empty-range": Explanation(
        _LISTED,
        "A range of `split_at` holds fewer than two injections, so it has no row.",
        "Move or remove that edge.",
    ),
    "ambiguous-cut": Explanation(
        _LISTED,
        "A cut in `where` could either leave injections out or count them as missed, and "
        "estlimits had to guess.",
        "Move the cut to `keep_where` to leave them out, or to `found_where` to count them as "
        "missed.",
    ),
    "injection-time": Explanation(
        _LISTED,
        "Injections were made in other time than the zero-lag's, or have no times for the "
        "vetoes to cut.",
        "Use injections made in the zero-lag's time, and name their GPS times as `time`. Or "
        "check that the detectors were equally sensitive in both.",
    ),
    "pooled-injections": Explanation(
        _LISTED,
        "Several groups of injections are pooled as one waveform, but the search is far more "
        "sensitive to some than to others.",
        "If the groups are waveforms, part them with `waveform_column` or separate "
        "`[[injections]]` blocks. Two observing runs, or two networks, each need a "
        "`[[period]]`.",
    ),
    "no-matches": Explanation(
        _FOUND,
        "No trigger lies within the window of any injection.",
        "Check that both `time` columns are on the same clock.",
    ),
    "narrow-window": Explanation(
        _FOUND,
        "Some injections count as missed though they have a trigger a little outside the window.",
        "Unless those triggers are noise, widen `window`. Check that both files mean the same by "
        "`time`.",
    ),
    "contested-triggers": Explanation(
        _FOUND,
        "Some triggers have several injections within the window. Each is credited to the nearest.",
        "Narrow `window`, or tell the injections apart with `match_on` or `match_files`.",
    ),
    "chance-matches": Explanation(
        _FOUND,
        "Injections far too faint to be seen are listed as found, and they add to the sensitive "
        "volume.",
        "Narrow `window`, or count the faintest amplitudes as missed with `found_where`.",
    ),
    "missed-stretch": Explanation(
        _FOUND,
        "Every loud injection in a stretch of time, or in some jobs, is missed.",
        "List the missing file of triggers, or give the analysed time as `segments` in "
        "`[zerolag]`.",
    ),
    "low-plateau": Explanation(
        _FOUND,
        "The efficiency levels off far below 1, even for the loudest injections.",
        "Look for missing triggers, a narrow `window`, and injections outside the analysed time. "
        "If you gave `injected`, check it, `distribution` and `range`.",
    ),
    "flat-statistic": Explanation(
        _FOUND,
        "The statistic does not rise with the injected amplitude.",
        "Check that `statistic` names the search's ranking statistic, and that each value is in "
        "its own injection's row.",
    ),
    "statistic-scale": Explanation(
        _FOUND,
        "No found injection is as quiet as the background events that set the thresholds.",
        "Put both statistics on one scale, and keep the quiet recoveries in the injections' file.",
    ),
    "faint-end": Explanation(
        _REACH,
        "Sources that are fainter than every injection, or that lie beyond `max_redshift`, "
        "would count too, so the limit is looser than it need be.",
        "Inject fainter signals, or raise `max_redshift`. If only found injections are listed, "
        "give `injected`.",
    ),
    "loud-end": Explanation(
        _REACH,
        "The volume nearer than the loudest injection, or between two sets, counts as unseen, and "
        "it matters.",
        "Inject signals there too.",
    ),
    "coarse-grid": Explanation(
        _REACH,
        "Interpolating between the grid's amplitudes adds over 10% to the injection error.",
        "Add amplitudes where the efficiency rises, or draw them from a continuous distribution.",
    ),
    "cautious-grid": Explanation(
        _REACH,
        "A grid, or one of its classes or periods, cannot be interpolated. Each shell has the "
        "statistics of its fainter amplitude, so the limit may be many times too loose.",
        "Add amplitudes or injections where the efficiency rises. If the statistic is a capped "
        "false-alarm rate, give the pipeline's own statistic and its background.",
    ),
    "few-injections": Explanation(
        _REACH,
        "The limit rests on fewer than 100 effective injections, so it and its error are rough.",
        "Make more injections, above all at amplitudes where the efficiency rises.",
    ),
    "euclidean": Explanation(
        _REACH,
        "Space is taken to be Euclidean, and that makes a limit too tight by over 5%.",
        'Set `cosmology = "Planck15"` in `[limit]`, unless your weights already allow for it. Or '
        "say that the limits ignore cosmology.",
    ),
    "rough-rescaling": Explanation(
        _REACH,
        "With a cosmology, a test that has no exact solver was moved to another energy.",
        "Run again, with that `energy` in `[limit]`.",
    ),
    "waveform-name": Explanation(
        _WAVEFORMS,
        "The file and the config give a waveform different names. The config's is used.",
        "Check that it is the right file, and correct `waveform` if need be.",
    ),
    "frequency-conflict": Explanation(
        _WAVEFORMS,
        "The config's frequency differs from the one in the waveform's name. The config's is used.",
        "Correct `frequency`, or leave it out to use the name's.",
    ),
    "broad-spectrum": Explanation(
        _WAVEFORMS,
        "The waveform is too broad for one frequency to give its distance, or much of its table's "
        "power lies below the detectors' band.",
        'For a named waveform, set `distance_from = "spectrum"` in `[limit]`. For a table that was '
        "high-passed before injection, set `frequency` as the warning says.",
    ),
    "mixed-shapes": Explanation(
        _WAVEFORMS,
        "A LIGO_LW table has too many different shapes for each to have a limit, so they are "
        "pooled.",
        "Quote the limit as one for that mixture, with a `frequency_column`, or select similar "
        "shapes with `keep_where`.",
    ),
    "emission-assumed": Explanation(
        _WAVEFORMS,
        "An elliptical waveform's h_rss is taken as the one that arrives, but it may be that of "
        "the source seen face-on.",
        'In `[[injections]]`, give `emission` for these waveforms alone: `{ "SGE*" = "circular" }` '
        'if it is the face-on one, and `"isotropic"` if not.',
    ),
    "emission-conflict": Explanation(
        _WAVEFORMS,
        "An `emission` that is given for all waveforms does not suit this one, or contradicts its "
        "file.",
        "Give `emission` in `[[injections]]`, as a table by waveform.",
    ),
    "livetime-without-triggers": Explanation(
        _PIPELINES,
        "A cWB file adds livetime in which no listed file has a trigger.",
        "If its `waveburst` file is missing, list that file too.",
    ),
    "unlisted-injections": Explanation(
        _PIPELINES,
        "Some cWB triggers belong to injections that no `mdc` row lists. They are left out.",
        "List the missing `mdc` file.",
    ),
    "injections-in-data": Explanation(
        _PIPELINES,
        "A LIGO_LW file of events also has a table of injections, so its events may include them.",
        "Take the background and the zero-lag from a run without injections.",
    ),
    "displaced-events": Explanation(
        _PIPELINES,
        "In a combined PyCBC file, zero-lag events of other detector combinations may have "
        "displaced those of the chosen one.",
        "Use the combination's own statmap, unless the injections come from the combined "
        "HDFINJFIND.",
    ),
    "found-elsewhere": Explanation(
        _PIPELINES,
        "Some PyCBC injections were found in other detector combinations, and count as missed in "
        "the chosen one.",
        "Use the combination's own statmap and HDFINJFIND.",
    ),
    "combination-time": Explanation(
        _PIPELINES,
        "The PyCBC injections do not span the same time as the chosen detector combination.",
        "Name the statmap in `[zerolag]` and give no `segments`, or use the combination's own "
        "HDFINJFIND.",
    ),
    "partial-catalog": Explanation(
        _PIPELINES,
        "A PycWB catalog seems to hold only some jobs or lags, but is read with the whole run's "
        "livetime.",
        "Put the catalog's own progress file beside it.",
    ),
    "unread-lag-file": Explanation(
        _PIPELINES,
        "A PycWB run's lag file is missing, so a zero lag among its rows would count as "
        "background.",
        "Put the lag file beside the catalog.",
    ),
    "unfilled-ifar": Explanation(
        _PIPELINES,
        "Some PycWB events have an `ifar` of 0, which means not filled. They rank as the quietest.",
        "Fill `ifar` for every event, or rank by another `statistic`.",
    ),
    "rank-zero": Explanation(
        _TESTS,
        "The FAP rests on events louder than the whole background, so the background's livetime "
        "limits it.",
        'Use more time slides. With `prior = "rank"` the FAP is exact even there.',
    ),
    "prior-too-bold": Explanation(
        _TESTS,
        "Detections rest on the top of the background, where the chosen prior gives too small a "
        "FAP. Or the exact law of ranks would give another verdict than that prior.",
        'Set `prior = "rank"` in `[limit]`, or use more time slides.',
    ),
    "fap-underflow": Explanation(
        _TESTS,
        "The FAP is below 1e-300, which is too small to compute.",
        "Quote it as an upper bound. Check that the zero-lag holds no injections.",
    ),
    "rounded-statistic": Explanation(
        _TESTS,
        "The statistic is coarsely rounded, which makes Anderson-Darling FAPs too small.",
        "Store the statistic with more digits, or use another test.",
    ),
    "few-events": Explanation(
        _TESTS,
        "The zero-lag has so few events that the Anderson-Darling FAP is rough.",
        "Use `est` or `let`, which hold for any number of events.",
    ),
    "detection": Explanation(
        _LIMITS,
        "The zero-lag is a detection. A limit that presumes a null result does not hold, and a "
        "rate estimate would say more than any limit.",
        'Examine the loud events. For the rate, set `kind = "interval"` in `[limit]`.',
    ),
    "comparison-passed": Explanation(
        _LIMITS,
        "The zero-lag passes the threshold of a test that is only a comparison. That is no "
        "detection, as trying several tests gives noise more chances. But that test's null limit "
        "does not hold.",
        "Quote the `primary` test, and do not change it now.",
    ),
    "looks-targeted": Explanation(
        _TESTS,
        "No slide has two events, as if the background were each off-source trial's loudest.",
        "Describe a targeted search with `[targets]`.",
    ),
    "clustered-noise": Explanation(
        _TESTS,
        "Far more time slides reach a FAP than the formula expects, or loud events share slides "
        "too often, as glitches come in storms. Unless the message says that the slides decide, "
        "FAPs are too small. Observed limits and intervals keep the formula, and may claim too "
        "much.",
        "Veto the storms if you can. If a period has too few slides to decide, make more.",
    ),
    "unchecked-stacking": Explanation(
        _TESTS,
        "A detection rests on several events, and no time slides show that noise events are "
        "independent. A storm of glitches can pass for several signals.",
        "Name the background's `slide` column, and look at the events' times.",
    ),
    "ties": Explanation(
        _LIMITS,
        "Many signals would be exactly as significant as the zero-lag, so the observed limit may "
        "hold less often than stated.",
        "Set `cautious_ties = true` in `[limit]`.",
    ),
    "background-scatter": Explanation(
        _LIMITS,
        "The limit rests on the background's few loudest events, or on one glitch that recurs "
        "in many of them, so another background of this size could give a very different one.",
        "Use more time slides, or quote the background's scatter with the limit. More slides do "
        "not help against a glitch that recurs: veto it if you can.",
    ),
    "paper-schedule": Explanation(
        _LIMITS,
        "The paper's Robbins-Monro schedule remembers its start, and its error is above the "
        "tolerance.",
        'Set `schedule = "averaged"` in `[robbins_monro]`.',
    ),
    "solvers-disagree": Explanation(
        _LIMITS,
        "The Robbins-Monro limit differs from the exact one by more than its error explains.",
        'Trust the exact value, which `solver = "exact"` gives.',
    ),
    "no-limit": Explanation(
        _LIMITS,
        "A waveform or a test has no limit, or a target has no exclusion distance.",
        "Mend the cause that the warning gives. If it is that the sources are too loud or too "
        "faint, add injections like them.",
    ),
    "shallow-bound": Explanation(
        _LIMITS,
        "The bound of `choose-test` looks only as deep as 100 expected noise events, and quieter "
        "events still matter.",
        "Read the bound as the best for a test of the loudest events. The limits are not affected.",
    ),
    "zerolag-cut": Explanation(
        _EVENTS,
        "The list of zero-lag events ends above the lowest threshold. If it was cut there, "
        "events that matter are missing. Or a test looks at every event, and the list's end had "
        "to be guessed.",
        "List quieter events too. For false-alarm rates, give the `far_cut` up to which the "
        "list is complete. A limit then holds, but may be looser than with a longer list.",
    ),
    "events-without-rate": Explanation(
        _PARTS,
        "Some zero-lag events have −1 for a false-alarm rate, so they cannot be ranked and are "
        "left out.",
        "Check that such injections count as missed. Then leave the events out with `where`.",
    ),
    "no-trials-factor": Explanation(
        _PARTS,
        "Events of several cWB bins are ranked together by an `ifar` that was measured in each bin "
        "alone.",
        "Give each bin its own `[[class]]`.",
    ),
    "known-unmatched": Explanation(
        _EVENTS,
        "A known signal matched no zero-lag event, or all of them lie outside the analysed time.",
        "Check the time, the `time` column and the `window`. Leave out a signal that this "
        "search did not find.",
    ),
    "period-lacks-waveform": Explanation(
        _PARTS,
        "A period has no injections of a waveform. For that waveform it adds noise and no "
        "volume, which is cautious.",
        "Inject the waveform in that period too, or check that both periods give it one name.",
    ),
    "shallow-part": Explanation(
        _PARTS,
        "One part's background ends above the lowest threshold. Its quieter "
        "events and injections are left out, and the result holds for what is left.",
        "Keep more of that part's background. Do so before you look at the zero-lag.",
    ),
    "weak-period": Explanation(
        _PARTS,
        "One period alone gives a tighter limit than the whole search, because weaker periods "
        "spend false alarms and add little volume.",
        'If the periods have no weights, set `weights = "volume"` in `[limit]`. Choose the weights '
        "before you look at the "
        "zero-lag.",
    ),
    "overlapping-periods": Explanation(
        _PARTS,
        "Two periods have more livetime than fits in the time that their events span, or two "
        "targets' windows overlap.",
        "Give each stretch of time to one period or target, and check the livetimes.",
    ),
    "shared-file": Explanation(
        _PARTS,
        "Two periods or classes read the same rows of a background, or the same injections.",
        "Give each its own file, or a cut that picks its rows.",
    ),
    "unsure-class": Explanation(
        _PARTS,
        "Some events have no value in a column that a class cuts on, so they fail that cut.",
        "Fill in the values, or cut those events in every section.",
    ),
    "found-in-two-classes": Explanation(
        _PARTS,
        "An injection has triggers in two classes. It counts once, in the class of its loudest "
        "trigger.",
        "Cluster the triggers across the classes, as the search does for its zero-lag.",
    ),
}
