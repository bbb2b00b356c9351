"""Every constant that was fitted on validation rows. docs/method.md gives the reason for each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    density: float = 0.1
    momentum: float = 0.9
    cold_temperature: float = 0.001

    # Step sizes. A fresh layer's shrink with the depth, and with a unit's inputs beyond a few.
    largest_lr: float = 0.02
    few_inputs: int = 16
    trained_lr: float = 0.008  # over the size of the weights
    trained_convolution_lr: float = 0.02

    # The slab's precision is n^slab_power / slab_divisor.
    slab_power: float = 0.75
    slab_divisor: float = 460
    normalised_slab_divisor: float = 1400
    trained_slab_share: float = 0.1

    # Claims on the budget.
    spike_narrowness: float = 25  # how many times narrower the spike is than a tensor's weights
    fresh_growth: float = 10  # a fresh tensor's weights grow to at least so many times its lr
    size_power: float = 0.125  # how much more a large tensor is thinned
    cost_power: float = 0.5  # and, under a budget in operations, one whose weights are costly
    dense_share: float = 0.05  # of the budget, for the smallest tensors
    column_share: float = 0.5  # and for embeddings that have one weight in each row

    # A script's own lr. A thinned tensor's steps are enlarged, but only so far.
    most_enlargement: float = 20
    largest_adam_lr: float = 0.03
    # Below these step sizes, a script needs longer to learn than `auto`. SGD's counts its momentum.
    brisk_adam_lr: float = 0.001
    brisk_sgd_lr: float = 0.3
    fall_delay: float = 0.3  # a lone cycle stays dense for this share of its fall, to learn first

    # Learning n rows takes learning_steps·n^learning_power steps, and longer in a large model.
    learning_steps: float = 4
    learning_power: float = 0.6
    large_model: float = 1e6
    shortest_cold_cycle: int = 400
    shortest_warm_cycle: int = 1500
    few_cycles: int = 4  # up to so many of `auto`'s cold cycles may be shorter, by `shortening`
    shortening: float = 1.5
    most_cycles: int = 8
    few_script_cycles: int = 3  # more than these of a script's own must each be longer,
    lengthening: float = 3  # so many times
    too_short: float = 0.6  # a cycle with less than this share of its steps gets a warning

    # The shares of a cycle until which the step size rises, it holds, and the budget falls.
    warm_up: float = 0.03
    hold: float = 0.5
    fall: float = 0.7
    quickest_fall: float = 0.3
    slowest_fall: float = 0.85
    settling_steps: int = 600  # of a network that has been thinned

    # The samples of a warm chain.
    few_samples: int = 48
    most_samples: int = 192
    steps_per_sample: int = 60
    cheap_to_keep: int = 2**20  # weights, over all samples

    # What a restart keeps. A convolution's features take long to learn, so all of its weights stay.
    # But if they stayed large, all samples would share them, and err alike on unfamiliar inputs.
    kept_share: float = 0.5
    kept_size: float = 0.5
    kept_size_of_kernels: float = 0.2

    # A small classifier has memorised its rows once its errors are this share of the first ones.
    memorised: float = 0.05
    most_rows_to_warm: int = 10_000
    warmed_temperature: float = 0.5  # at 1 it is too unsure of classes that the rows do settle

    # `sample`.
    fitted: float = 0.8  # a trained model's error is under this share of that on shuffled targets
    kept_in_fork: float = 0.5
    fork_share: float = 0.4  # of a cycle's steps
    shortest_fork: int = 500
    shortest_measured_fork: int = 400  # where one more run chooses between cold and warm
    chains: int = 4  # unless the start is solved
    shortest_fresh_chain: int = 1000
    weights_per_label: int = 500  # beyond which a trained model must have learned elsewhere too
    noise_lr: float = 0.04  # for its logarithm, which has far to go in a short chain
    held_out: float = 0.2  # of the rows, to choose between cold and warm
    overconfident: float = 1.2  # times the NLL on them that softer probabilities would give
    very_overconfident: float = 2  # from which the temperature is 1
    mostly_noise: float = 0.8  # of a constant's NLL, beyond which a learned prior would overfit
    narrow_slab: float = 16  # the precision that is then taken

    # A solved start, and its teacher.
    position_power: float = 0.25  # of a position's squared gradient, which is its weight
    even_share: float = 0.5  # of the budget, which all tensors get alike
    least_importance: float = 0.1  # of an output, over the mean in its layer
    solved_epochs: float = 4
    shortest_solved: int = 200
    shortest_small_solved: int = 3000  # whose steps are cheap
    solved_lr: float = 3  # times that of a trained tensor
    teacher_temperature: float = 2
    block_weight: float = 4  # of the mean over the blocks, beside the outputs' divergence
    swapped_tokens: float = 0.15
    well_fitted: float = 0.15  # nats a label, below which a model has little left to learn
    trial_share: float = 0.2  # of the steps, which otherwise show whether the labels teach better
    outgrown: float = 0.03  # they do if the held-out loss falls by this share

    # A sample's own doubt.
    variance_floor: float = 0.001  # of each direction of a layer's inputs, over their mean square
    hidden_variance: float = 0.5  # of a lone cold network's logits, from the layers below its head
    most_directions_unsure: float = 256  # of a head's inputs; its prior pins down any more
    laplace_share: float = 0.1  # of the Laplace variance that a dense last layer would have
    novel_from: float = 1.5  # standard deviations, beyond which the logits' variance grows
    most_excess: float = 5  # and for how many more
    novel_logit_share: float = 0.15  # of the logits' own variance, for each square of that excess
    usual_share: float = 0.95  # of the familiar rows, which a regression does not widen
    novel_output_share: float = 0.3  # of the outputs' variance, for each squared log of a distance
    novel_score_from: float = 1.65  # standard deviations of novelty, of which each further one
    novel_distance: float = 0.5  # counts as at least so much of that logarithm
    agreement: float = 0.6  # the usual correlation between two samples' novelty on familiar rows

    # Fine-tuning.
    change_lr: float = 0.09  # over the size of the weights
    change_in_convolutions: float = 3  # times that
    new_lr: float = 0.05
    finetuning_screen: float = 0.005  # a step's temporaries grow with it, and `growth` chooses
    finetuning_cycle: int = 100  # steps for each cycle
    most_finetuning_cycles: int = 3
    least_extra: int = 3  # see `Plan.first_cycle_extra`
    most_in_first: float = 0.9  # the share of a run that its first cycle may take
    shortest_later_cycle: int = 15
    returned: float = 0.3  # the share of the changed weights that a restart returns to the center


RECIPE = Recipe()
WARM_FROM = 0.1  # below this temperature, the samples of one mode are all but the same
