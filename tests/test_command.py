"""The `ailfem` command and its problem files."""

import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, WORLD, on_root, run

from ailfem_dolfinx import ProblemError, __version__
from ailfem_dolfinx.cli.main import main
from ailfem_dolfinx.cli.problem_file import read_tables

PLATE = (DATA / "plate.toml").read_text()
L_SHAPE = '[domain]\nbuiltin = "l_shape"\n[equation]\nreaction = "u^3"\nsource = 20\n'


def command(folder, content, *flags):
    """Run a problem file beside the plate's mesh, and return the exit code."""

    def prepare():
        folder.mkdir(exist_ok=True)
        shutil.copy(DATA / "plate_41_text.msh", folder)
        (folder / "a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())

    on_root(prepare)
    return main(
        ["solve", str(folder / "a.toml"), "--out", str(folder / "out"), "--no-pictures", *flags]
    )


def summary(folder):
    return on_root(lambda: json.loads((folder / "out" / "summary.json").read_text()))


@pytest.mark.parallel
def test_solves_certifies_and_reports(folder):
    assert command(folder, PLATE, "--certify") == 0
    found = summary(folder)
    assert found["converged"] and found["estimator"] <= 0.01 * found["norm"]
    assert found["certificate"]["guaranteed"] and found["certificate"]["bound"] < found["estimator"]
    # A two-point boundary value problem; these values come from SciPy's solve_bvp.
    assert found["fluxes"]["inlet"] == pytest.approx(-1.5081434, rel=1e-4)
    assert found["points"][0]["u"] == pytest.approx(1.4784067, rel=1e-4)


@pytest.mark.parametrize(
    "saved",
    [
        PLATE.encode("utf-8-sig"),
        PLATE.replace("\n", "\r\n").encode(),
        PLATE.replace("\n", "\r\n").encode("utf-16"),
        PLATE.encode("utf-16-be"),
    ],
    ids=["bom", "crlf", "utf-16", "utf-16-be"],
)
def test_encodings_and_odd_paths_change_nothing(folder, saved):
    assert command(folder / "clean", PLATE) == command(folder / "mes données", saved) == 0
    assert summary(folder / "mes données")["energy"] == summary(folder / "clean")["energy"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("source =", "sorce =", "Did you mean 'source'"),
        ("[solver]", "[solvers]", "Did you mean 'solver'"),
        ("sin(", "sine(", "Did you mean 'sin'"),
        ("inlet = 1", "inlett = 1", "Did you mean 'inlet'? Choose from: inlet, seam, outlet"),
        ('["inlet"]', '["inlt"]', "Did you mean 'inlet'"),
        ("k = 3", 'k = "9^9^9^9"', "overflows"),
        ("k = 3", "k = -3", "diffusion is not positive"),
        ('"u^3"', "u^3", "not valid TOML"),
        ("plate_41", "absent", "No such file"),
        ("rtol = 0.01", "source = 1", "Move it to [equation]"),
        ("[domain]", "format_version = 2\n[domain]", "Upgrade"),
    ],
)
def test_bad_input_gets_one_line(folder, capsys, right, wrong, message):
    assert command(folder, PLATE.replace(right, wrong), "--quiet") == 2
    lines = capsys.readouterr().err.splitlines()
    assert [message in line for line in lines] == [True] * (WORLD.rank == 0)
    assert command(folder, PLATE) == 0  # the failure has left nothing in the way


@pytest.mark.parallel
def test_missed_tolerance_then_resume_then_overwrite(folder):
    assert command(folder, L_SHAPE + "[solver]\nrtol = 0.01\nmax_dofs = 300") == 3
    assert not summary(folder)["converged"]
    assert command(folder, L_SHAPE) == 2
    assert summary(folder)["stop_reason"] == "max_dofs"
    assert command(folder, L_SHAPE, "--resume") == 0
    assert command(folder, L_SHAPE + "[solver]\nmax_dofs = 50", "--overwrite") == 0
    assert summary(folder)["dofs"] < 300


def test_output_folder_is_checked_before_the_solve(folder, capsys):
    (folder / "out").touch()
    assert command(folder, L_SHAPE) == 2
    printed = capsys.readouterr()
    assert "Cannot write" in printed.err and not printed.out


def test_goal_system_and_mu(folder):
    text = '[domain]\nbuiltin = "interval"\nb = 2\n[equation]\n'
    system = 'components = 2\nreaction = ["u[1]", "-u[0]"]\nsource = ["2", "-x * (2 - x)"]\n'
    assert command(folder / "a", text + system + '[goal]\ndensity = "u_x[0]^2"') == 0
    assert summary(folder / "a")["goal"] == pytest.approx(8 / 3, rel=1e-4)
    assert (
        command(folder / "b", text + 'mu = "1 + t"\ndirichlet = "x"\n[report]\nfluxes = ["right"]')
        == 0
    )
    assert summary(folder / "b")["fluxes"]["right"] == pytest.approx(2)


@given(
    st.one_of(
        st.binary(), st.lists(st.sampled_from(PLATE.splitlines())).map("\n".join).map(str.encode)
    )
)
def test_any_file_gives_tables_or_our_error(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content)
    try:
        assert "equation" in read_tables(tmp_path / "a.toml")
    except ProblemError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize("ranks", [1, 2])
def test_help_and_version_print_once(ranks):
    assert run("-m", "ailfem_dolfinx", "--version", ranks=ranks) == f"ailfem {__version__}\n"
    assert run("-m", "ailfem_dolfinx", "solve", "--help", ranks=ranks).count("--certify ") == 1


@pytest.mark.parametrize(
    ("preparation", "message"),
    [
        ("sys.modules['dolfinx'] = None", "DOLFINx could not be loaded"),
        (
            "from mpi4py import MPI; import dolfinx, types, petsc4py; "
            "petsc4py.PETSc = types.SimpleNamespace(ScalarType=complex)",
            "complex128",
        ),
    ],
)
def test_unsuitable_installation(preparation, message):
    script = (
        f"import sys; {preparation}; from ailfem_dolfinx.cli.main import main; sys.exit(main())"
    )
    output = run("-c", script, "solve", DATA / "plate.toml", code=1)
    assert message in output and "[dolfinx]" in output and "Traceback" not in output
