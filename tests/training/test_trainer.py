import numpy as np
import pytest
import torch

import nf_spark as nf
from nf_spark.model.store import read_households
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.cpu.engine import CpuEngine
from nf_spark.training.curves import read_records
from nf_spark.training.plan import deal_blocks, deal_shards
from nf_spark.training.resources import choose_engine
from nf_spark.training.stopping import Plateaus
from nf_spark.training.torch.engine import TorchEngine
from tests.helpers import QUICK, TRIP, UNTRACKED, day, files_in, shelves
from tests.panels import plain_panel
from tests.training.trainers import differentiate, setup_of, trainers


def test_the_steps_of_a_pass_add_up_to_the_full_gradient(small_panel, kernels):
    everyone = small_panel.read_shards(list(small_panel.shards))

    def summed(steps):
        for trainer in trainers(setup_of(small_panel, deal_blocks(everyone, steps), kernels)):
            found = [differentiate(trainer, block).shared for block in range(steps)]
            yield {name: sum(one[name] for one in found) for name in found[0]}

    # With 30 steps for 24 households, some blocks are empty.
    torch.testing.assert_close(list(summed(30)), list(summed(1)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "logged"),
    [([], "the CPU engine, on the device cpu"), (["train.kernels=reference"], "the PyTorch engine, on the device cpu")],
)
def test_train_and_search_log_the_engine_and_the_device(small_panel, tmp_path, caplog, overrides, logged):
    settings = nf.load_settings({**QUICK, "search": {"item": {"factors": [2]}}}, [*overrides, "train.sampled_items=3"])
    for step in (nf.train, nf.search):
        caplog.clear()
        with caplog.at_level("INFO", "nf_spark"):
            step(small_panel, tmp_path / step.__name__, settings)
        assert logged in caplog.text


@pytest.mark.parametrize(
    ("override", "message"), [("train.sampled_items=3", "no GPU"), ("train.kernels=fast", "fast is the CPU engine")]
)
def test_a_gpu_that_cannot_be_used_is_an_error(small_panel, tmp_path, monkeypatch, override, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    settings = nf.load_settings({**QUICK, "search": {"item": {"factors": [2]}}}, ["train.device=cuda", override])
    for step in (nf.train, nf.search):
        with pytest.raises(nf.NFSparkError, match=message):
            step(small_panel, tmp_path / step.__name__, settings)


def test_a_worker_with_a_gpu_takes_the_pytorch_engine_unless_told_otherwise():
    gpu, cpu = torch.device("cuda:1"), torch.device("cpu")
    assert choose_engine(TrainSettings(sampled_items=30), gpu) == (TorchEngine, gpu)
    assert choose_engine(TrainSettings(kernels="fast"), gpu) == choose_engine(TrainSettings(), cpu) == (CpuEngine, cpu)


@pytest.mark.slow
def test_the_saved_model_is_the_one_with_the_best_validation_score(small_panel, tmp_path, kernels):
    # The choices are random, so a flexible model soon overfits.
    flexible = ["model.preset=paper", "model.item.household_learning_rate=0.1"]
    settings = nf.load_settings(UNTRACKED, [*flexible, f"train.kernels={kernels}"])
    model = nf.train(small_panel, tmp_path / "model", settings)
    scores = nf.evaluate(model, small_panel, tmp_path / "scores", settings, split="validation")["fit"].iloc[-1]
    for stage in ("item", "category"):
        curve = [record["validation"] for record in read_records(model.path) if record["stage"] == stage]
        assert curve[-1] < max(curve) - 1e-3
        assert scores[f"{stage}_ll"] == pytest.approx(max(curve), abs=1e-4)


def test_a_fit_depends_on_the_seed_and_not_on_the_memory_budget(small_panel, small_model, tmp_path):
    def parameters(override):
        model = nf.train(small_panel, tmp_path / "model", nf.load_settings(QUICK, [override]))
        return (model.path / "shared.safetensors").read_bytes()

    assert parameters("train.cache_mb=0") == (small_model.path / "shared.safetensors").read_bytes()
    assert parameters("train.seed=1") != (small_model.path / "shared.safetensors").read_bytes()


def test_divergence_names_the_setting_and_spares_the_earlier_model(small_panel, small_model):
    before = files_in(small_model.path.parent)
    with pytest.raises(nf.NFSparkError, match=r"item stage diverged.*model\.item\.learning_rate \(now 1000\)"):
        nf.train(small_panel, small_model.path, nf.load_settings(QUICK, ["model.item.learning_rate=1000"]))
    assert files_in(small_model.path.parent) == before


def test_steps_shrink_on_each_plateau_until_training_stops():
    plateaus, seen = Plateaus(patience=2), []
    for score in [-3, -2, -2.1, -1.9999, -1.5, *[-1.6] * 6]:
        seen.append((plateaus.observe(score), round(plateaus.step_scale, 3), plateaus.finished))
    assert seen[:5] == [(True, 1, False), (True, 1, False), (False, 1, False), (True, 0.4, False), (True, 0.4, False)]
    assert [finished for *_, finished in seen[5:]] == [False] * 5 + [True]


def test_workers_share_out_the_shards_and_there_must_be_enough(small_panel):
    assert sorted(shard for shards in deal_shards(small_panel, 2) for shard in shards) == [0, 1, 2]
    with pytest.raises(nf.NFSparkError, match="3 shards, too few for 4 workers"):
        deal_shards(small_panel, 4)


@pytest.fixture(scope="module")
def sparse_model(tables, tmp_path_factory):
    """No validation trips. In training, tea is never on offer, item 000 not in the south, and h00 never shops."""
    trips = tables["trips"]
    trips = trips.assign(split=np.where((trips.date < day(36)) & (trips.household_id != "h00"), "train", "test"))
    prices = tables["prices"]
    late = prices.item_id.isin(["012", "013"]) | ((prices.item_id == "000") & (prices.zone == "south"))
    changed = tables | {"trips": trips, "prices": prices[~late | (prices.date > day(36))]}
    changed["choices"] = shelves(changed).query("bought and available")[[*TRIP, "item_id"]]
    folder = tmp_path_factory.mktemp("sparse")
    return nf.train(
        plain_panel(changed, folder / "panel"), folder / "model", {**UNTRACKED, "train": {"max_passes": 30}}
    )


def test_an_unseen_category_or_household_gets_a_typical_rate(sparse_model, tables):
    trips = tables["households"].assign(date=day(40))
    rows = sparse_model.predict(trips, tables["items"].assign(price=2.1)).merge(tables["items"])
    # Every category was bought on 30% of trips.
    assert rows.query("category == 'tea'").category_probability.mean() == pytest.approx(0.3, abs=0.12)
    assert rows.query("household_id == 'h00'").category_probability.mean() == pytest.approx(0.3, abs=0.12)


def test_not_buying_what_was_never_on_offer_is_not_held_against_a_household(sparse_model):
    stage = sparse_model.item_stage
    households = read_households(stage, sparse_model.households.take(np.array(["h23"], object)))
    exposed = stage.exposed(households.history)
    mean, variance = stage.residuals(households, exposed)
    place = exposed.cell.tolist().index(sparse_model.items.item_id.tolist().index("000"))
    assert (mean[place].item(), variance[place].item()) == pytest.approx((0, stage.residual_prior.item()), abs=1e-6)


def test_blocks_do_not_depend_on_held_out_trips(small_panel):
    everyone = small_panel.read_shards(list(small_panel.shards))
    training = Shard(everyone.households, everyone.trips.in_split(0))
    for first, second in zip(deal_blocks(everyone, 5), deal_blocks(training, 5), strict=True):
        assert first.households.household_id.tolist() == second.households.household_id.tolist()
