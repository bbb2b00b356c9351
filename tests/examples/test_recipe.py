import pytest

from lenet5_fashion_mnist import build
from recipe import read_recipe
from sparse_sgld import SamplingSchedule
from sparse_sgld.models import LeNet5
from tests.helpers import FIXTURES, ROOT

FIXTURE = FIXTURES / "recipe_v1.toml"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_every_recipe_builds_and_collects_samples(path):
    recipe = read_recipe(path)
    parts = build(LeNet5(), recipe, 60_000)
    if recipe.is_automatic:
        cycles = SamplingSchedule(parts["sampler"], recipe.steps).cycles
        assert cycles >= 3
        assert cycles * recipe.sampler["density"] <= 0.1  # what is stored
    else:
        assert parts["sampler"].param_groups[0]["lr"] == recipe.sampler["lr"]
        assert recipe.posterior["burn_in"] + recipe.posterior["thin"] < recipe.steps


def test_format_3_opens():
    sampler = build(LeNet5(), read_recipe(FIXTURES / "recipe_v3.toml"), 60_000)["sampler"]
    group = sampler.param_groups[0]
    assert (tuple(group["betas"]), group["nesterov"]) == ((0.9, 0.99), True)


def test_format_2_opens_and_stretches():
    recipe = read_recipe(FIXTURES / "recipe_v2.toml").lasting(400)
    assert (recipe.steps, recipe.sampler, recipe.posterior) == (400, {"density": 0.01}, {})
    assert (recipe.is_automatic, recipe.cycles) == (True, None)


def test_format_1_opens_and_stretches():
    recipe = read_recipe(FIXTURE).lasting(400)
    assert (recipe.steps, recipe.sampler["density_steps"]) == (400, 200)
    assert recipe.posterior == {"burn_in": 340, "thin": 10}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_recipe_reads_the_same_however_it_was_saved(newline, encoding, tmp_path):
    text = "# Atchadé\n" + FIXTURE.read_text()
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_recipe(tmp_path / "saved.toml") == read_recipe(FIXTURE)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_another_encoding_is_refused_with_the_remedy(encoding, tmp_path):
    (tmp_path / "saved.toml").write_bytes(f"# Atchadé\n{FIXTURE.read_text()}".encode(encoding))
    with pytest.raises(ValueError, match=r"saved\.toml has another encoding.*save it as UTF-8"):
        read_recipe(tmp_path / "saved.toml")


def test_letter_case_and_no_break_spaces_do_not_matter(tmp_path):
    text = FIXTURE.read_text().upper().replace(" ", "\N{NO-BREAK SPACE}")
    (tmp_path / "pasted.toml").write_bytes(text.encode())
    assert read_recipe(tmp_path / "pasted.toml") == read_recipe(FIXTURE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sampler]\ntemprature = 1", "'sampler.temprature'.*'sampler.temperature'"),
        ("density = 0.1", "'density'.*'sampler.density'"),
        ("[samplr]", "'samplr'.*'sampler'"),
        ("steps = '10'", "steps must be an integer"),
        ("[sampler]\nlr = true", "sampler.lr must be a number"),
        ("[sampler]\nbetas = 0.9", "sampler.betas must be a list"),
        ("sampler = 1", "must be a table"),
        ("steps = 0", "steps must be at least 1"),
        ("version = 4\nnew = 1", "upgrade"),
        ("steps = ", "Invalid value"),
        ("", "sampler.lr is missing"),
        ("schedule = 'sampling'", "sampler.density is missing"),
        pytest.param("#" * 1_000_001, "at most", id="huge"),
    ],
)
def test_a_bad_recipe_is_refused_with_file_and_key(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=f"bad.toml: .*{message}"):
        read_recipe(tmp_path / "bad.toml")
