"""One record holds the constants that steer the default strategies, each under its reason.

None is a setting for users. `benchmarks/ablation.py` measures what groups of them are worth. The
papers' constants stay with the papers, and those of a fit or an estimator with their code.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # --- The loop, and the first design ---
    # A test of convergence is noisy, and so must pass this many times in a row.
    confirmations: int = 2
    # Averaging noise takes this many times the runs in a first design.
    noisy_start: int = 2
    # It takes this many times the runs in all.
    noisy_limit: int = 3
    # One in so many of a noisy first design repeats another, to tell noise from detail.
    repeated: int = 3
    # An old run stands in for a first point only if it lies this share as far out.
    old_run_reach: float = 0.8
    # Old runs at no more than so many designs show too little of what lies between those.
    few_designs: int = 6
    # So many random points leave no gap that matters to a choice of a dozen.
    drawn: int = 1024
    # Of very many old runs, fits take so many in turn. The first fits into 512 rows.
    old_runs_fitted: tuple = (400, 800, 1600, 3200)
    # An old run that is predicted within this share of a deviation would teach nothing.
    old_run_known: float = 1e-3

    # --- Batches ---
    # Each output needs a covariance of all candidates, so a batch serves only the neediest.
    most_outputs_in_batch: int = 32
    # So many candidates lie towards a failure mode's own runs, where it can be seen.
    near_modes: int = 160
    # They scatter by so many standard normal deviations.
    mode_scatter: float = 0.7
    # A new mode's differences span this share of a deviation: within it, but far above rounding.
    difference_step: float = 0.08
    # No quantity's error counts for more than so many tolerances, so that none starves the others.
    greatest_need: int = 3

    # --- Cheaper simulators ---
    # The full simulator gets this share of a usual first design's cost.
    first_full: float = 0.5
    # With fewer full runs, no level can prove that it helps.
    least_full: int = 6
    # At most this share of the cost goes to levels that may prove useless.
    stake: float = 0.15
    # Cheap runs are at most this many times a first design, and a batch adds one in so many.
    cheap_factor: int = 3
    # A fit's time grows with the cube of its rows, and from here outweighs that of cheap runs.
    most_rows: int = 1280
    # No variance shows how little is known of the full simulator, so it gets this share of the
    # cost.
    full_share: float = 1 / 3

    # --- Where the checks probe ---
    # A round has two probes for each uncertain input, and this many more.
    spare_probes: int = 10
    # So many of them test the failures that are predicted.
    probes_in_failure: int = 4
    # Those are tested again once a risk has grown by this share, which is more than it may err.
    new_risk: float = 0.2
    # So many go to other designs, where a better optimum may hide.
    probes_elsewhere: int = 4
    # So many more go where modes meet or crashes begin, which no variance describes.
    probes_at_edges: int = 8
    # Where earlier runs have ruled all regions out, so many still go to the widest gaps.
    least_probes: int = 2
    # A claim stands after so many rounds, or twice as many once a response has hidden something.
    rounds: int = 3
    # It stands sooner once only this share of the supposed regions is open.
    open_share: float = 0.08
    # A response that has hidden something may do so again, and less may be left open. A what-if
    # always runs the probes that each rule out more than this.
    strict_open_share: float = 0.003
    # A probe speaks for the designs within this share of each range.
    probe_range: float = 0.1
    # A missed failure mode matters if it would add this share to a probability or its limit.
    missed_share: float = 0.05
    # A mean is probed as a risk of this size is, since a penalty can be a thousand deviations.
    rare_region: float = 1e-3
    # In the corners of a cube of this many times its reliability index, probes meet any such mode.
    probe_reach: float = 1.3
    # Beyond so many deviations, a bounded input's values are all rounded to its end.
    farthest: float = 8.0
    # After probes have crashed the simulator, the next have this share of their radius.
    retreat: float = 0.75
    # Two modes meet where their margins are both within so many deviations of failure.
    near_kink: float = 0.4
    # An objective that is level over this share of the designs does not lead to its basins.
    plateau_share: float = 1 / 3
    # It counts as level within this share of its range.
    plateau_height: float = 0.05
    # So many supposed regions resolve the least share that may be left open.
    regions: int = 4096
    # Half of the supposed modes bend away, by up to this much of a squared distance.
    region_curvature: float = 0.15
    # This share of them depends on a few inputs only, as a load against a strength does.
    sparse_regions: float = 0.25
    # This share are corners, where two conditions must meet, as for a snap-through.
    cornered_regions: float = 0.25
    # A supposed basin takes this share of the design space.
    basin_share: float = 0.02
    # Points for arrays and for crashes are drawn this much wider, so that tails get their share.
    widening: float = 1.5

    # --- How a probe is judged ---
    # A response is a surprise beyond this many kriging deviations.
    surprise: float = 3.0
    # Among dozens of probes a rough model has surprises by chance, but none beyond this many.
    grave_surprise: float = 6.0
    # A margin with the right sign still shows another mode if it is off by this factor.
    gross_factor: float = 3.0
    # A rare error below this share of a quantity's spread moves no mean by the tolerance.
    material: float = 0.1
    # A far probe's error matters if it could move a mean by this share of the spread.
    moved_share: float = 0.002
    # Among an array's many entries, a surprise begins at this many deviations.
    entry_surprise: float = 4.0

    # --- The fallback on random runs, for designs and distributions ---
    # One batch seldom moves a value by so many of its errors, unless those are too small.
    drift: float = 2.0
    # The random runs get this share of the budget.
    fallback_share: float = 0.25
    # With fewer of them, their own error is not known.
    least_corrections: int = 10

    # --- The best design: rivals and the trust region ---
    # In a narrower share of each range, sampling noise would decide between the designs.
    narrowest_region: float = 0.05
    # Beyond this radius a design is at the region's edge.
    edge: float = 0.7
    # The region grows if the best design is at its edge with this probability.
    edge_likely: float = 0.4
    # It shrinks below this one.
    edge_unlikely: float = 0.08
    # It grows by this factor.
    growth: float = 1.2
    # It shrinks by this one.
    shrinking: float = 0.75
    # The region follows valleys, but is at most 1/√this times as long as it is wide.
    least_curvature: float = 0.08
    # The search also starts from so many of the best runs, which hint at narrow basins.
    leading_runs: int = 4
    # So many discrete designs that may be the best are searched again in the next step.
    leading_designs: int = 3
    # At least so many discrete designs are compared.
    contenders: int = 20
    # They come from so many near the best ones, and as many from anywhere.
    drawn_contenders: int = 2048
    # The surrogate judges so many of those, since each costs a pass over samples.
    screened_contenders: int = 192
    # A contender counts as if the surrogate erred against it by so many deviations.
    optimism: float = 2.0
    # Each round halves the gap to the simulator's failures, so that these leave a thousandth.
    crash_rounds: int = 10
    # Failures do not hold back an optimum that would move less than this share of a range.
    held_back: float = 0.01

    # --- The best design: batches and stopping ---
    # From so many runs on, larger batches save fits.
    many_runs: int = 80
    # They cannot overshoot while the error is this many times what is allowed.
    far_off: float = 1.4
    # These shares go evenly over the region, whose contrast locates an optimum, and to its centre.
    batch_shares: tuple = (0.6, 0.1)
    # The objective may be so many tolerances off, since errors at near designs cancel.
    objective_error: int = 6
    # A constraint's error moves the design itself, and so must be less.
    constraint_error: int = 3
    # The gap to the plug-in estimate may be this many times that, since half of it is error.
    gap_error: float = 1.8
    # An expectation has no natural zero, so this share of its spread counts as 100 %.
    spread_share: float = 0.2
    # No deviation need be below so many tolerances of the noise, or averaging would not end.
    noise_share: int = 10
    # A constraint's side is known once its score is this many deviations from zero.
    sure_of_side: int = 4
    # Sampling moves a score by about this much, so within it a constraint is active.
    active: float = 0.1
    # A design that other samples have set on a target still meets it within this score.
    target_slack: float = 0.01
    # So many draws resolve a design's probability of being the best to about 1 %.
    posterior_draws: int = 1000
    # What is asked of a few designs only can afford this many times the samples.
    finer: int = 8
    # From so many rows on, a batch that sampling noise asks for is large.
    dear_rows: int = 256

    # --- Expected improvement ---
    # With fewer runs for each variable, a small expected improvement says little.
    least_runs_by_variable: int = 5
    # An improvement of less than so many times a model's own rounding is not real.
    roundings: int = 3
    # A design that is the best with this probability goes to the full simulator at once.
    likely_answer: float = 0.9
    # Half of the candidates lie around so many of the best designs, whose basins may differ.
    leaders: int = 4

    # --- Failure probabilities ---
    # Samples of doubtful sign may weigh so many half-widths, lest joint draws only cancel.
    misclassified: float = 1.5
    # Sampling limits the accuracy once its error is this share of the allowed half-width.
    sampling_share: float = 0.25
    # Where no sign is in doubt, a batch comes from this share of samples nearest to failure.
    nearest_share: float = 0.02
    # A surrogate is audited from this many times the first design on, as any wavers before.
    audit_from: int = 2
    # Random runs begin after so many setbacks, since one new mode causes a few.
    patience: int = 3
    # With fewer failures among the random runs, the error of their estimate is not known.
    least_failures: int = 5
    # The signs alone would have given a risk from half so many runs for each input.
    overdue: int = 50

    # --- Fronts ---
    # A design of the last front is lost if it now breaks the constraints by this much more.
    lost: float = 0.05
    # Of the designs with an exact kriging variance, so many lie off the front, for the search.
    free_anchors: int = 4
    # Candidates scatter by this share of a range, so that a narrow front is explored across.
    least_bandwidth: float = 0.08
    # A design that the front beats by less than this share of its range is on its side.
    nearly_optimal: float = 0.03
    # A constraint's share of the candidates falls off as a normal of this deviation in its score.
    front_active: float = 0.35

    # --- Distributions of responses ---
    # So many Sobol' points steer a step. The final answer takes far more.
    spread_samples: int = 1024
    # The 1 % tails are harder than the moments, and may be so many tolerances off.
    tail_tolerances: float = 3.0
    # Noise counts as this many times its deviation, or averaging it would take 250,000 runs.
    noise_as_spread: int = 40


TUNING = Tuning()
