"""The trainers' options keep the samples and the density, or say in time what is lost."""

import lightning
import pytest
import torch
import transformers
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils.data import DataLoader

from sparse_sgld import SparseSGLD
from sparse_sgld.integrations.lightning import PosteriorCallback as LightningCallback
from sparse_sgld.integrations.transformers import PosteriorCallback as HuggingFaceCallback
from tests.helpers import assert_same
from tests.loops.test_frameworks import Classifier, Module, X, Y, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = DataLoader(list(zip(X, Y, strict=True)), 16)
FINETUNING = {"total_steps": 12, "density_steps": None, "prior_center": "initial"}


class Testable(Module):
    __test__ = False

    def test_step(self, batch):
        pass


@pytest.mark.parametrize("options", [{}, FINETUNING])
def test_testing_a_checkpoint_restores_its_samples_and_costs_no_later_one(options, tmp_path):
    trainer, posterior = fit(Testable(**options), 11, callback=LightningCallback())
    trainer.save_checkpoint(early := tmp_path / "early.ckpt")
    expected, alone = posterior.predict(X), LightningCallback()
    quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
    lightning.Trainer(callbacks=[alone], **quiet).test(Testable(5), ROWS, early, verbose=False)
    assert_same(alone.posterior.predict(X), expected)

    module, callback = Testable(**options), LightningCallback()
    trainer, posterior = fit(module, 12, checkpoint=early, callback=callback)
    expected = posterior.predict(X)
    trainer.test(module, ROWS, early, verbose=False)
    assert_same(callback.posterior.predict(X), expected)


def test_a_strategy_that_restores_late_keeps_the_samples(tmp_path):
    class Late(SingleDeviceStrategy):
        restore_checkpoint_after_setup = True

    fit(Module(), 4)[0].save_checkpoint(tmp_path / "half.ckpt")
    assert fit(Module(), 8, 1, tmp_path / "half.ckpt", strategy=Late())[1].steps == [4, 6, 8]


def test_a_second_fit_keeps_the_first_ones_samples():
    module, callback = Module(), LightningCallback(burn_in=8)
    first = fit(module, 10, callback=callback)[1]
    with pytest.warns(RuntimeWarning, match=r"earlier\[-1\]"):
        assert fit(module, 9, callback=callback)[1].steps == [9]
    assert (callback.earlier, first.steps) == ([first], [9, 10])


def test_weight_averaging_is_warned_of_before_the_first_step():
    averaging = lightning.pytorch.callbacks.StochasticWeightAveraging(0.1)
    trainer = lightning.Trainer(
        max_epochs=0, callbacks=[LightningCallback(), averaging], logger=False, accelerator="cpu",
        enable_checkpointing=False,
    )  # fmt: skip
    with pytest.warns(RuntimeWarning, match="StochasticWeightAveraging.*load_sample"):
        trainer.fit(Module(), ROWS)


def hugging_face(folder, build, callbacks=(), **options):
    rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    arguments = transformers.TrainingArguments(
        folder, max_steps=20, save_steps=5, eval_steps=5, max_grad_norm=0, use_cpu=True,
        report_to=[], disable_tqdm=True, **options,
    )  # fmt: skip
    callback, keywords = HuggingFaceCallback(), {"num_data": 16, "density": 0.4, "total_steps": 20}
    trainer = transformers.Trainer(
        Classifier(), arguments, train_dataset=rows, callbacks=[callback, *callbacks],
        eval_dataset=[row | {"labels": 2 - row["labels"] // 2} for row in rows],  # which get worse
        optimizer_cls_and_kwargs=(build, keywords),
    )  # fmt: skip
    return trainer, callback


def test_the_best_checkpoint_leaves_the_posterior_as_it_was(tmp_path):
    best = {"eval_strategy": "steps", "load_best_model_at_end": True}
    runs = [
        hugging_face(tmp_path / str(i), SparseSGLD.finetune, **x)
        for i, x in enumerate([best, best])
    ]
    runs[1][0].args.load_best_model_at_end = False
    for trainer, _ in runs:
        torch.manual_seed(0)
        trainer.train()
    assert runs[0][0].state.best_model_checkpoint.endswith("checkpoint-5")
    assert_same(*(callback.posterior.predict({"x": X}) for _, callback in runs))
    with pytest.warns(RuntimeWarning, match="load_best_model_at_end.*load_sample"):
        hugging_face(tmp_path, SparseSGLD.auto, **best)[0].train()


@pytest.mark.parametrize("event", ["on_optimizer_step", "on_step_begin"])
def test_a_just_in_time_checkpoint_resumes(event, tmp_path):
    def preempt(_, args, state, *__, **___):
        for each in trainer.callback_handler.callbacks if state.global_step == 18 else ():
            if hasattr(each, "jit_manager"):
                each.jit_manager.is_checkpoint_requested = True  # as its signal handler does

    callback = type("Preempt", (transformers.TrainerCallback,), {event: preempt})()
    trainer, _ = hugging_face(tmp_path, SparseSGLD.auto, [callback], enable_jit_checkpoint=True)
    trainer.train()
    assert not (tmp_path / "checkpoint-20").exists()
    trainer, callback = hugging_face(tmp_path, SparseSGLD.auto)
    trainer.train(resume_from_checkpoint=True)
    assert callback.posterior.steps == [17, 18, 19, 20]
