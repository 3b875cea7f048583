import numpy as np
import pytest
import torch

import nf_spark as nf
from nf_spark.distributed.group import Group
from nf_spark.estimators.design import design_for
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.elbo import block_gradient
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.store import read_households
from nf_spark.panel.shard import Shard
from nf_spark.training.curves import read_records
from nf_spark.training.plan import deal_blocks, deal_shards
from nf_spark.training.stopping import Plateaus
from nf_spark.training.torch.trainer import ReferenceFit
from tests.helpers import QUICK, TRIP, UNTRACKED, day, files_in, shelves
from tests.panels import plain_panel
from tests.training.trainers import EVERY_TERM


def test_the_steps_of_a_pass_add_up_to_the_full_gradient_with_the_prior_once(small_panel):
    settings = nf.load_settings(None, ["model.preset=paper", "model.item.factors=0", "model.item.slope=household"])
    everyone = small_panel.read_shards(list(small_panel.shards))

    def summed(steps):
        stage = ItemStage(design_for(small_panel, settings.model), torch.device("cpu"), torch.float64)
        fit = ReferenceFit(small_panel, deal_blocks(everyone, steps), Group(), settings.train)
        trainer, total = fit.item_trainer(stage), 0
        for block, households in enumerate(trainer.households):
            trainer.set_gradients(block, None, torch.ones(stage.shared.size), torch.ones(households.posterior.size))
            total = total + stage.shared.parameters.grad
        return total

    # With 30 steps for 24 households, some blocks are empty.
    torch.testing.assert_close(summed(30), summed(1))


@pytest.mark.parametrize("kernels", ["fast", "reference"])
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


def test_every_tensor_follows_the_stage_to_its_device(small_panel):
    """The meta device stands in for a GPU: like CUDA, it refuses to mix with tensors left on the CPU."""
    meta, generator = torch.device("meta"), torch.Generator()
    design = design_for(small_panel, nf.load_settings(None, EVERY_TERM).model)
    block = small_panel.read_shards(list(small_panel.shards)).take(np.arange(5))
    items, categories = ItemStage(design, meta), CategoryStage(design, meta)
    tastes = items.tastes(items.households_of(block, generator))
    batches = (
        items.batch(block.trips, small_panel.market),
        categories.batch(block.trips, small_panel.market, items, tastes),
    )
    for stage, batch in zip((items, categories), batches, strict=True):
        households = stage.households_of(block, generator)
        stage.start(generator, torch.ones(stage.options, device=meta), torch.ones(1, device=meta))
        exposed = stage.exposed(households.history)
        sizes = stage.shared.size, households.posterior.size + len(exposed.cell)
        found = block_gradient(stage, households, batch, exposed, *(torch.zeros(size, device=meta) for size in sizes))
        score = stage.predictive_log_likelihood(stage.tastes(households), batch)
        assert {tensor.device for tensor in (found.elbo, found.shared_draw, found.households, score)} == {meta}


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
