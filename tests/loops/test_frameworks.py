"""Lightning, Hugging Face and accelerate each give the chain of a plain loop."""

import lightning
import peft
import pytest
import skorch
import torch
import torch.nn.functional as F
import transformers
from accelerate import Accelerator
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD, likelihoods
from sparse_sgld.integrations.lightning import PosteriorCallback as LightningCallback
from sparse_sgld.integrations.transformers import PosteriorCallback as HuggingFaceCallback
from tests.helpers import WARM, Run, assert_same, batch, mlp, sampler_for, scheduled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, Y = batch()


def plain_loop(steps, **options):
    model = mlp()
    sampler = sampler_for(model, **options)
    for _ in range(steps):
        sampler.step(lambda: (model.zero_grad(), F.cross_entropy(model(X), Y).backward()))
    return model.state_dict()


class Module(lightning.LightningModule):
    def __init__(self, seed=0, **options):
        super().__init__()
        self.network, self.options = mlp(seed), options

    def forward(self, x):
        return self.network(x)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return sampler_for(self, **self.options)


def fit(module, epochs, accumulate=1, checkpoint=None, callback=None, **options):
    callback = callback or LightningCallback(burn_in=2, thin=2)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, accumulate_grad_batches=accumulate,
        callbacks=[callback], log_every_n_steps=1, **quiet, **options,
    )  # fmt: skip
    trainer.fit(
        module, DataLoader(list(zip(X, Y, strict=True)), 16 // accumulate), ckpt_path=checkpoint
    )
    return trainer, callback.posterior


@pytest.mark.parametrize(
    ("screening", "accumulate"), [("current", 1), ("current", 4), ("holdout", 1)]
)
def test_lightning(screening, accumulate, tmp_path):
    trainer, _ = fit(Module(screening=screening), 6, accumulate)
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    resumed = Module(seed=5)
    trainer, posterior = fit(resumed, 12, accumulate, tmp_path / "half.ckpt")
    torch.testing.assert_close(resumed.network.state_dict(), plain_loop(12, screening=screening))
    assert posterior.steps == [4, 6, 8, 10, 12]
    assert trainer.callback_metrics["density"].item() == pytest.approx(67 / 339)


class Scheduled(Module):
    interval = "step"

    def configure_optimizers(self):
        sampler, schedule = scheduled(self, steps=12, **WARM)
        return [sampler], [{"scheduler": schedule, "interval": self.interval}]


def test_lightning_with_a_schedule(tmp_path):
    trainer, _ = fit(Scheduled(), 6, callback=LightningCallback())
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    _, posterior = fit(Scheduled(5), 12, 1, tmp_path / "half.ckpt", LightningCallback())
    expected = Run(steps=12, **WARM).on(12, batch_number=0).posterior
    assert posterior.steps == expected.steps
    assert_same(posterior.predict(X), expected.predict(X))

    by_epoch, rows = Scheduled(), DataLoader(list(zip(X, Y, strict=True)), 4)
    by_epoch.interval, trainer.fit_loop.max_epochs = "epoch", 7
    with pytest.raises(RuntimeError, match='"interval": "step"'):
        trainer.fit(by_epoch, rows)


def test_lightning_with_the_likelihood_inside_the_module():
    class Regression(Module):
        def __init__(self):
            super().__init__()
            self.likelihood = likelihoods.Gaussian()

        def training_step(self, batch):
            return self.likelihood(self(batch[0]), batch[0][:, :3])

        def configure_optimizers(self):
            sampler = SparseSGLD.auto(self.parameters(), 16, 0.5)
            return [sampler], [{"scheduler": SamplingSchedule(sampler, 12), "interval": "step"}]

    module = Regression()
    _, posterior = fit(module, 12, callback=LightningCallback(11, likelihood=module.likelihood))
    loss = module.training_step([X]).detach()
    torch.testing.assert_close(-posterior.log_likelihood(X, X[:, :3]).mean(), loss)


def test_lightning_accumulation_is_refused_with_holdout():
    with pytest.raises(RuntimeError, match="gradient accumulation"):
        fit(Module(screening="holdout"), 1, accumulate=2)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_lightning_in_16_bits(precision):
    _, posterior = fit(Module(density=0.5), 30, precision=precision)
    x = X.bfloat16() if precision == "bf16-true" else X
    assert (posterior.predict(x)[-1].argmax(1) == Y).float().mean() > 0.9


def test_lightning_with_a_grad_scaler():
    def scaled():
        return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 256))

    _, posterior = fit(Module(density=0.5), 30, plugins=scaled())
    assert (posterior.predict(X)[-1].argmax(1) == Y).float().mean() > 0.9
    with pytest.raises(RuntimeError, match=r"needs step\(closure\)"):
        fit(Module(screening="holdout"), 1, plugins=scaled())


class Classifier(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        self.network = mlp(seed)

    def forward(self, x, labels=None):
        logits = self.network(x)
        return {"logits": logits} | (
            {} if labels is None else {"loss": F.cross_entropy(logits, labels)}
        )


def hugging_face(model, folder, max_grad_norm=0, with_schedule=False, **options):
    arguments = transformers.TrainingArguments(
        folder, max_steps=12, per_device_train_batch_size=8, gradient_accumulation_steps=2,
        lr_scheduler_type="constant", max_grad_norm=max_grad_norm, save_steps=6, logging_steps=6,
        use_cpu=True, report_to=[], disable_tqdm=True,
    )  # fmt: skip
    callback = HuggingFaceCallback(burn_in=2, thin=2)
    rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    optimizers = sampler_for(model, **options), None
    if with_schedule:
        callback, optimizers = HuggingFaceCallback(), scheduled(model, steps=12, **WARM)
    trainer = transformers.Trainer(
        model, arguments, train_dataset=rows, optimizers=optimizers, callbacks=[callback]
    )
    return trainer, callback


def test_hugging_face(tmp_path):
    trainer, callback = hugging_face(Classifier(), tmp_path)
    trainer.train()
    torch.testing.assert_close(trainer.model.network.state_dict(), plain_loop(12))
    assert trainer.state.log_history[-1]["density"] == 67 / 339
    outputs = callback.posterior.predict([{"x": X, "labels": Y}])
    torch.testing.assert_close(outputs[-1], trainer.model.network(X))

    resumed, resumed_callback = hugging_face(Classifier(5), tmp_path)
    resumed.train(str(tmp_path / "checkpoint-6"))
    assert_same(resumed_callback.posterior.state_dict(), callback.posterior.state_dict())
    with pytest.raises(FileNotFoundError, match="resume_from"):
        hugging_face(Classifier(), tmp_path / "other")[0].train(str(tmp_path / "checkpoint-6"))


def test_the_callback_shows_the_model_to_a_sampler_that_trainer_built(tmp_path):
    model, callback = Classifier(), HuggingFaceCallback()
    model.network.insert(1, nn.LayerNorm(24))
    nn.init.normal_(model.network[1].weight)  # whose values do not look like scales
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=12, use_cpu=True, report_to=[], disable_tqdm=True, save_strategy="no"
    )
    options = {"lr": 0.1, "num_data": 16, "density": 0.3, "total_steps": 12}
    swap = {"optimizer_cls_and_kwargs": (SparseSGLD, options), "callbacks": [callback]}
    rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    transformers.Trainer(model, arguments, train_dataset=rows, **swap).train()
    assert model.network[1].weight.all()
    assert callback._sampler.density() <= 0.3


def test_hugging_face_with_a_schedule(tmp_path):
    trainer, callback = hugging_face(Classifier(), tmp_path, with_schedule=True)
    trainer.train()
    expected = Run(steps=12, **WARM).on(12, batch_number=0).posterior
    torch.testing.assert_close(callback.posterior.predict(X), expected.predict(X))
    resumed, resumed_callback = hugging_face(Classifier(5), tmp_path, with_schedule=True)
    resumed.train(str(tmp_path / "checkpoint-6"))
    assert_same(resumed_callback.posterior.state_dict(), callback.posterior.state_dict())


@pytest.mark.parametrize("place", [0, 99])
def test_a_kill_after_the_old_checkpoint_is_deleted_loses_no_sample(place, tmp_path):
    class Kill(transformers.TrainerCallback):
        def on_save(self, args, state, *_, **__):
            if state.global_step == 12:
                raise KeyboardInterrupt

    trainer, callback = hugging_face(Classifier(), tmp_path)
    trainer.args.save_total_limit, callbacks = 1, trainer.callback_handler.callbacks
    callbacks.remove(callback)
    callbacks.insert(place, callback)
    callbacks.insert(0, Kill())
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert not (tmp_path / "checkpoint-6").exists()
    resumed, resumed_callback = hugging_face(Classifier(5), tmp_path)
    resumed.train(True)
    assert resumed_callback.posterior.steps[:5] == [4, 6, 8, 10, 12]


def test_hugging_face_clipping_and_holdout_are_named(tmp_path):
    trainer, _ = hugging_face(Classifier(), tmp_path, max_grad_norm=1, screening="holdout")
    with (
        pytest.warns(RuntimeWarning, match="max_grad_norm=0"),
        pytest.raises(RuntimeError, match="closure"),
    ):
        trainer.train()


def test_accelerate_with_a_schedule():
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), mlp()
    model, sampler, schedule = accelerator.prepare(model, *scheduled(model, steps=12, **WARM))
    posterior = Posterior(model, sampler, schedule=schedule)
    for x, y in list(zip(X.split(8), Y.split(8), strict=True)) * 12:
        with accelerator.accumulate(model):
            accelerator.backward(F.cross_entropy(model(x), y))
            sampler.step()
            schedule.step()
            sampler.zero_grad()
            posterior.collect()
    expected = Run(steps=12, **WARM).on(12, batch_number=0).posterior
    torch.testing.assert_close(posterior.predict(X), expected.predict(X))


def test_accelerate(tmp_path):
    def prepared(seed):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), mlp(seed)
        return accelerator, *accelerator.prepare(model, sampler_for(model))

    def run(accelerator, model, sampler):
        posterior = Posterior(model, sampler)
        for x, y in list(zip(X.split(8), Y.split(8), strict=True)) * 6:
            with accelerator.accumulate(model):
                accelerator.backward(F.cross_entropy(model(x), y))
                sampler.step()
                sampler.zero_grad()
                posterior.collect()
        return posterior

    first = prepared(0)
    assert run(*first).steps == [1, 2, 3, 4, 5, 6]
    first[0].save_state(tmp_path)
    second = prepared(5)
    second[0].load_state(tmp_path)
    run(*second)
    torch.testing.assert_close(second[1].state_dict(), plain_loop(12))


def test_lightning_with_total_steps_needs_no_schedule(tmp_path):
    options = {"total_steps": 12, "cycles": 2, "density_steps": None}
    trainer, _ = fit(Module(**options), 7, 2, callback=LightningCallback())
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    resumed = Module(5, **options)
    _, posterior = fit(resumed, 12, 2, tmp_path / "half.ckpt", LightningCallback())
    torch.testing.assert_close(resumed.network.state_dict(), plain_loop(12, **options))
    assert posterior.steps == [6, 12]


@pytest.mark.parametrize("kind", [SparseSGLD, SparseSGLD.auto])
def test_trainer_builds_the_sampler_for_a_lora_model_and_resumes(kind, tmp_path):
    def run(checkpoint=None):
        torch.manual_seed(0)
        sizes = {"hidden_size": 16, "intermediate_size": 16, "vocab_size": 20}
        config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
        base = transformers.BertForSequenceClassification(config)
        model = peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", r=4))
        rows = [{"input_ids": x, "labels": x[0] % 2} for x in torch.randint(1, 20, (16, 5))]
        arguments = transformers.TrainingArguments(
            tmp_path, max_steps=20, save_steps=18, weight_decay=0.01, use_cpu=True, report_to=[],
            disable_tqdm=True,
        )  # fmt: skip
        options = {"lr": 1e-3, "betas": (0.9, 0.999), "decoupled_weight_decay": True}
        options |= {"num_data": 16, "density": 0.3, "total_steps": 20}
        callback = HuggingFaceCallback()
        trainer = transformers.Trainer(
            model, arguments, train_dataset=rows, callbacks=[callback],
            optimizer_cls_and_kwargs=(kind, options),
        )  # fmt: skip
        trainer.train(checkpoint)
        assert trainer.optimizer.optimizer.density() == 87 / 290
        return callback.posterior.predict({"input_ids": rows[0]["input_ids"][None]})

    whole = run()
    assert len(whole) == 4
    assert_same(run(str(tmp_path / "checkpoint-18")), whole)


@pytest.mark.parametrize("kind", [SparseSGLD, SparseSGLD.auto])
def test_skorch_builds_the_sampler(kind):
    options = {"num_data": 16, "density": 0.5, "total_steps": 60, "momentum": 0.9}
    net = skorch.NeuralNetClassifier(
        mlp(), criterion=nn.CrossEntropyLoss, optimizer=kind, lr=0.05, max_epochs=60, verbose=0,
        train_split=None, **{f"optimizer__{name}": value for name, value in options.items()},
    ).initialize()  # fmt: skip
    posterior = Posterior(net.module_, net.optimizer_)
    net.partial_fit(X, Y)
    assert (len(posterior), net.optimizer_.density()) == (4, 169 / 339)
    assert net.score(X, Y.numpy()) > 0.9


def test_lightning_finetunes_and_resumes(tmp_path):
    options = {"total_steps": 12, "cycles": 2, "density_steps": None, "prior_center": "initial"}
    trainer, _ = fit(Module(**options), 10, callback=LightningCallback())
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    resumed = Module(5, **options)
    _, posterior = fit(resumed, 12, 1, tmp_path / "half.ckpt", LightningCallback())
    _, expected = fit(Module(**options), 12, callback=LightningCallback())
    torch.testing.assert_close(resumed.network.state_dict(), plain_loop(12, **options))
    torch.testing.assert_close(posterior.predict(X), expected.predict(X))


def test_trainer_finetunes_and_resumes(tmp_path):
    def run(checkpoint=None):
        model, rows = Classifier(), [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
        arguments = transformers.TrainingArguments(
            tmp_path, max_steps=20, save_steps=17, use_cpu=True, report_to=[], disable_tqdm=True
        )
        options = {"num_data": 16, "density": 0.4, "total_steps": 20, "cycles": 2}
        options["new"], callback = model.network[2].parameters(), HuggingFaceCallback()
        trainer = transformers.Trainer(
            model, arguments, train_dataset=rows, callbacks=[callback],
            optimizer_cls_and_kwargs=(SparseSGLD.finetune, options),
        )  # fmt: skip
        # Older versions shuffle anew when they resume within an epoch.
        trainer._get_train_sampler = lambda *_: torch.utils.data.SequentialSampler(rows)
        trainer.train(checkpoint)
        assert 40 < (model.network[0].weight != mlp()[0].weight).sum() <= 60
        return callback.posterior.predict({"x": X})

    whole = run()
    assert len(whole) == 3  # the second cycle is too short for two
    assert_same(run(str(tmp_path / "checkpoint-17")), whole)
