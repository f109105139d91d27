"""What only the inputs together can settle: headers of numbers, axes, labels and missing cells."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmv_gpu as mmv
from mmv_gpu._cli import main
from mmv_gpu._cli.files.table_values import Converter

pd = pytest.importorskip("pandas")

RNG = np.random.default_rng(0)
M, N = 24, 5
PHI, TRUTH = RNG.standard_normal((M, N)), np.zeros((N, 2))
TRUTH[[1, 3]] = [[2.0, -1.0], [0.5, 3.0]]
Y = PHI @ TRUTH
UNEVEN, EVEN = np.geomspace(400, 4000, M), np.linspace(400, 444.4, M)
SHUFFLED = RNG.permutation(M)
CHANNELS = np.array([f"ch{at}" for at in range(M)])


def frame(values, index=None, name=None, prefix="c"):
    columns = [f"{prefix}{at}" for at in range(values.shape[1])]
    return pd.DataFrame(values, None if index is None else pd.Index(index, name=name), columns)


def bare(*columns, **options):
    return pd.DataFrame(np.column_stack(columns)).to_csv(header=False, index=False, **options)


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    """Solves tables given as text or data frames, and arrays as .npy files."""
    monkeypatch.chdir(tmp_path)

    def saved(name, table):
        if isinstance(table, np.ndarray):
            np.save(f"{name}.npy", table)
            return f"{name}.npy"
        text = table if isinstance(table, str) else table.to_csv()
        (tmp_path / f"{name}.csv").write_text(text)
        return f"{name}.csv"

    def solve(phi, y, flags="", **others):
        line = ["solve", saved("phi", phi), saved("y", y), "-o", "s.npy", "--sparsity", "2"]
        for name, table in others.items():
            line += [f"--{name.replace('_', '-')}", saved(name, table)]
        status, err = main([*line, *flags.split()]), capsys.readouterr().err
        warnings = "\n".join(line for line in err.splitlines() if line.startswith("warning"))
        solution = None if status else np.load("s.npy")
        return SimpleNamespace(solution=solution, err=err, warnings=warnings)

    return solve


def assert_right(done, note="", warning="", truth=TRUTH):
    assert done.solution is not None, done.err
    assert_allclose(done.solution, truth, atol=1e-9, strict=True)
    assert note in done.err
    assert warning in done.warnings if warning else not done.warnings


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("names", ["400 410 420 430 440", "1043 877 2210 15 9", "0.5 3 1 2 7.5"])
def test_quoted_numbers_above_unquoted_ones_are_a_header(solve, names, delimiter):
    def table(values):
        header = delimiter.join(f'"{name}"' for name in names.split()[: values.shape[1]])
        return f"{header}\n{bare(values, sep=delimiter)}"

    assert_right(solve(table(PHI), table(Y)), "y.csv: skipped row 1")


def test_numbers_that_are_all_quoted_are_data(solve):
    assert_right(solve(bare(PHI, quoting=1), bare(Y, quoting=1)))


@pytest.mark.parametrize("names", ["400,410,420,430,440", "1043,877,2210,15,9", "31.5,32,33,34,35"])
def test_the_shapes_tell_a_header_of_numbers(solve, names):
    assert_right(solve(f"{names}\n{bare(PHI)}", Y), "skipped row 1 as a header")


def test_a_header_of_numbers_in_both_files_gets_a_warning(solve):
    tables = f"1043,877,2210,15,9\n{bare(PHI)}", f"1043,877\n{bare(Y)}"
    assert "--phi-header yes" in solve(*tables).warnings
    assert_right(solve(*tables, "--phi-header yes --y-header yes"))


def test_a_first_value_of_zero_is_data_where_the_shapes_say_so(solve):
    phi = np.vstack([np.zeros(N), PHI])
    done = solve(phi, f"0\n{bare(Y[:, 0])}")
    assert_right(done, warning="--y-header", truth=TRUTH[:, :1])
    assert_right(solve(PHI, f"0\n{bare(Y[:, 0])}"), truth=TRUTH[:, :1])


def test_a_mismatch_that_no_reading_mends_names_the_guesses(solve):
    error = solve(PHI[:-3], pd.DataFrame(Y)).err
    assert "21 rows, not 24. In y.csv: skipped row 1 as a title or header" in error


@pytest.mark.parametrize("name", ["cm-1", "ppm", "m/z", "X [1/cm]", "Energie"])
@pytest.mark.parametrize("axis", [UNEVEN, UNEVEN[::-1], EVEN])
def test_a_shared_axis_is_skipped_whatever_its_name(solve, name, axis):
    done = solve(frame(PHI, axis, name), frame(Y, axis.round(2), name))
    assert_right(done, "phi.csv: skipped column 1 as labels; --phi-index no keeps it")


@pytest.mark.parametrize(
    ("phi", "y", "warning"),
    [
        (frame(PHI, UNEVEN, "shift"), frame(Y, UNEVEN, "wavenumber"), ""),
        (frame(PHI, UNEVEN), frame(Y, UNEVEN, "x"), ""),
        (frame(PHI, 7 * SHUFFLED, "specimen"), frame(Y, 7 * SHUFFLED, "specimen"), ""),
        (frame(PHI, UNEVEN, "ppm").reset_index(), frame(Y, UNEVEN, "ppm"), ""),
        (bare(UNEVEN, PHI), bare(UNEVEN, Y), "--phi-index no"),
    ],
    ids=["two names", "one name", "numbered specimens", "behind an index", "no header"],
)
def test_other_shared_first_columns(solve, phi, y, warning):
    assert_right(solve(phi, y), warning=warning)


def test_a_y_that_repeats_columns_of_phi_keeps_them(solve):
    phi = pd.DataFrame(np.column_stack([UNEVEN, PHI[:, :2]]), columns=["water", "fat", "salt"])
    done = solve(phi.to_csv(index=False), phi[["water", "salt"]].to_csv(index=False))
    assert_allclose(done.solution, np.eye(3)[:, [0, 2]], atol=1e-9)


@pytest.mark.parametrize("axis", [EVEN, EVEN.round(1), EVEN[::-1], np.arange(M)])
def test_a_named_column_of_y_that_steps_evenly_is_an_axis(solve, axis):
    y = f'"Wavelength nm.","Abs."\n{bare(axis, Y[:, 0])}'
    assert_right(solve(frame(PHI).to_csv(index=False), y), "skipped column 1", truth=TRUTH[:, :1])
    assert solve(PHI, y, "--y-index no").solution.shape == (N, 2)


def test_an_unnamed_ramp_in_y_is_data_if_phi_has_one(solve):
    y = bare(2 * EVEN, PHI[:, 0])
    done = solve(np.column_stack([PHI[:, :2], EVEN]), y)
    assert_right(done, warning="--y-index yes", truth=np.array([[0, 1.0], [0, 0], [2, 0]]))
    assert_right(solve(PHI, y), warning="--y-index no", truth=np.eye(N)[:, :1])


@pytest.mark.parametrize(
    ("labels", "name", "order"),
    [
        (EVEN, "wavenumber", np.s_[::-1]),
        (UNEVEN, "cm-1", np.s_[::-1]),
        (UNEVEN, "cm-1", SHUFFLED),
        (CHANNELS, None, SHUFFLED),
        (np.arange(1, M + 1), "channel", SHUFFLED),
    ],
)
def test_rows_are_matched_by_their_labels(solve, labels, name, order):
    tables = frame(PHI, labels, name).iloc[order], frame(Y, labels, name)
    assert_right(solve(*tables), "phi.csv: matched its rows to those of y.csv")
    as_they_stand = mmv.solve(PHI[order], Y, 2).solution
    assert_right(solve(*tables, "--keep-order"), truth=as_they_stand)


def test_the_header_of_a_single_row_labels_its_entries(solve):
    y = pd.DataFrame(Y[SHUFFLED, :1].T, columns=np.char.upper(CHANNELS[SHUFFLED]))
    assert_right(solve(frame(PHI, CHANNELS), y.to_csv(index=False)), truth=TRUTH[:, 0])


def test_the_noise_follows_the_labels_too(solve):
    rng = np.random.default_rng(1)
    root = np.eye(M) + 0.1 * rng.standard_normal((M, M))
    y, weights, cov = Y + 0.01 * rng.standard_normal(Y.shape), rng.random(M), root @ root.T
    tables = frame(PHI, CHANNELS).iloc[::-1], frame(y, CHANNELS)
    expected = mmv.solve(PHI, y, 2, weights=weights).solution
    assert_right(solve(*tables, weights=weights), truth=expected)
    labelled = frame(weights[:, None], CHANNELS).iloc[SHUFFLED]
    assert_right(solve(*tables, weights=labelled), truth=expected)
    labelled = pd.DataFrame(cov, CHANNELS, CHANNELS).iloc[SHUFFLED, SHUFFLED]
    expected = mmv.solve(PHI, y, 2, noise_cov=cov).solution
    assert_right(solve(*tables, noise_cov=labelled), truth=expected)


@pytest.mark.parametrize(
    ("ours", "theirs", "name"),
    [(EVEN, EVEN + 5, "nm"), (UNEVEN, UNEVEN * 1.1, "ppm"), (CHANNELS, CHANNELS + "b", None)],
)
def test_labels_that_differ_get_a_warning(solve, ours, theirs, name):
    tables = frame(PHI, ours, name), frame(Y, theirs, name)
    assert_right(solve(*tables), warning="labels differ from those of y.csv")
    assert_right(solve(*tables, "--keep-order"))


@pytest.mark.parametrize("labels", [np.arange(1, M + 1), CHANNELS, UNEVEN])
def test_an_index_that_only_counts_differs_from_nothing(solve, labels):
    assert_right(solve(frame(PHI), frame(Y, labels)))


@pytest.mark.parametrize("names", [[None, None], ["run", "trial"], ["subject_id", "trial"]])
def test_an_index_of_two_levels_is_skipped_or_warned_of(solve, names):
    index = pd.MultiIndex.from_product([range(1, 5), range(6)], names=names)
    phi = frame(PHI).set_index(index)
    if names[0] is None:
        assert_right(solve(phi, Y), "skipped column 2")
        assert_right(solve(phi, frame(Y).set_index(index).iloc[SHUFFLED]), "matched its rows")
    else:
        assert "--phi-columns 3: skips it" in solve(phi, Y).warnings
        assert_right(solve(phi, Y, "--phi-columns 3:"))
        y = frame(Y, prefix="y").set_index(index)
        assert_right(solve(phi, y), "skipped column 2")
        assert_right(solve(phi, y.iloc[SHUFFLED]), "matched its rows")
        assert_right(solve(phi.swaplevel(), y.swaplevel()), "skipped column 2")
        assert "--phi-columns 3: skips it" in solve(phi.swaplevel(), Y).warnings


@pytest.mark.parametrize("column", [0, 2, 4])
def test_booleans_are_data_with_a_note_and_take_the_quick_parser(solve, monkeypatch, column):
    monkeypatch.setattr(Converter, "_parse_rows", lambda *_: pytest.fail("cell by cell"))
    phi = frame(PHI).assign(**{f"c{column}": np.where(SHUFFLED % 2, "TRUE", "FALSE")})
    assert_right(solve(phi.to_csv(index=False), Y), f"1 and 0, first in column {column + 1}")


@pytest.mark.parametrize(
    "footer", [">>>>>End Processed Spectral Data<<<<<", "\nEND\npage\t1\tof\t1"]
)
def test_text_below_the_numbers_is_skipped(solve, footer):
    top = "Integration Time (usec): 100000\n>>>>>Begin Processed Spectral Data<<<<<\n"
    done = solve(PHI, top + bare(Y, sep="\t") + footer)
    assert_right(done, "skipped the text below the numbers")


def test_a_rule_of_dashes_is_skipped(solve):
    rule = "-" * 20 + "\n"
    assert_right(solve(PHI, f"Report\n{rule}{bare(Y)}{rule}"), "skipped 2 blank or comment rows")


@pytest.mark.parametrize("title", ["Temperature,25.0", "Temperature;25.0", "Gain\t2"])
def test_a_setting_above_a_single_column_is_a_title(solve, title):
    assert_right(solve(PHI, f"{title}\n{bare(Y[:, 0])}"), "skipped row 1", truth=TRUTH[:, :1])


HOLES = {
    "scattered": np.s_[[0, 5, 9, 23], [0, 1, 0, 1]],
    "first row's end": np.s_[0, 1],
    "whole rows": np.s_[[0, 1, 7, 23]],
    "most of a column": np.s_[8:, 1],
}


@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize("mark", ["", "NA", "#N/A"])
@pytest.mark.parametrize("labels", ["none", "header", "index", "channels"])
def test_cells_without_a_number_are_missing_where_the_weight_is_zero(solve, holes, mark, labels):
    y = Y.copy()
    y[HOLES[holes]] = np.nan
    table = frame(y, CHANNELS if labels == "channels" else None)
    text = table.to_csv(na_rep=mark, header=labels != "none", index=labels in ("index", "channels"))
    assert_right(solve(PHI, text, weights=bare(np.isfinite(y).astype(int))))
    assert solve(PHI, text).solution is None


@pytest.mark.parametrize("holes", [np.s_[0, 0], np.s_[[0, 7, 23]], np.s_[10:, -1]])
@pytest.mark.parametrize("mark", ["", "NA", "NaN"])
@pytest.mark.parametrize("labelled", [False, True])
def test_phi_may_have_gaps_in_rows_of_weight_zero(solve, holes, mark, labelled):
    phi = PHI.copy()
    phi[holes] = np.nan
    text = frame(phi, CHANNELS).to_csv(na_rep=mark, header=labelled, index=labelled)
    assert_right(solve(text, Y, weights=bare(np.isfinite(phi).all(axis=1).astype(int))))
    assert "the cell is NaN or missing" in solve(text, Y, weights=np.ones(M)).err


@pytest.mark.parametrize("blank", ["", '""', "NA"])
def test_a_single_column_with_missing_cells(solve, blank):
    weights = np.ones(M)
    weights[[0, 4]] = 0
    cells = [
        str(value) if weight else blank for value, weight in zip(Y[:, 0], weights, strict=True)
    ]
    text = "\n".join(["# a comment", "y", *cells, ""])
    assert_right(solve(PHI, text, weights=weights), truth=TRUTH[:, :1])
    assert "y.csv: row 3, column 1: the cell is NaN" in solve(PHI, text, weights=np.ones(M)).err


LIBRARY, SAMPLES = frame(PHI, UNEVEN, "nm"), frame(Y, UNEVEN, "nm", "y")
BOTH = "--phi-transpose --y-transpose"


@pytest.mark.parametrize(
    ("phi", "y", "flags", "note"),
    [
        (PHI.T, Y.T, BOTH, ""),
        (bare(PHI.T), Y, "--phi-transpose", ""),
        (LIBRARY.T, SAMPLES.T, BOTH, ""),
        (LIBRARY[::-1].T, SAMPLES, "--phi-transpose", "columns to the rows"),
        (LIBRARY[::-1], SAMPLES.T, "--y-transpose", "its rows to the columns of y.csv"),
        (frame(PHI, CHANNELS).iloc[SHUFFLED].T, frame(Y, CHANNELS).T, BOTH, "matched its columns"),
        (LIBRARY.T.to_csv(index_label="name"), SAMPLES.T.to_csv(index_label="name"), BOTH, ""),
        (bare([7, 3, 9, 4, 12], PHI.T), Y, "--phi-transpose", "skipped column 1: the shapes agree"),
        (pd.DataFrame(PHI.T), pd.DataFrame(Y.T), BOTH, ""),
    ],
)
def test_spectra_in_rows(solve, phi, y, flags, note):
    assert_right(solve(phi, y, flags), note)


def test_doubts_about_spectra_in_rows_speak_of_the_file(solve):
    phi, y = (bare(np.vstack([UNEVEN, one.T])) for one in (PHI, Y))
    assert_right(solve(phi, y, BOTH), warning="skipped row 1 as labels; --y-header no keeps it")
    assert_right(solve(phi, y, f"{BOTH} --phi-header yes --y-header yes"))
    numbered = solve(bare(np.arange(N), PHI.T), bare(np.arange(2), Y.T), BOTH)
    assert "kept column 1 as data; --phi-columns 2: skips it" in numbered.warnings


def test_row_labels_name_the_columns_of_a_transposed_phi(solve):
    assert_right(solve(LIBRARY.T, Y, "--phi-transpose --include c3"))
    with_class = LIBRARY.T.set_index(pd.Index(["clay"] * N), append=True)
    assert_right(solve(with_class, Y, "--phi-transpose --include c3"))


def test_shapes_that_disagree_name_the_flags_that_would_help(solve):
    assert "agree with --phi-transpose." in solve(LIBRARY.T, SAMPLES).err
    assert "agree with --phi-transpose and with --y-transpose" in solve(PHI.T, Y.T).err
    assert "agree without --y-transpose" in solve(PHI, Y, "--y-transpose").err


@pytest.mark.parametrize(("value", "problem"), [(-np.inf, "infinite"), (np.nan, "NaN or missing")])
def test_a_cell_that_is_not_finite_is_named_by_its_place_in_its_file(solve, value, problem):
    phi = LIBRARY[::-1].copy()
    phi.iloc[2, 3] = value
    text = "A title\n" + phi.to_csv(na_rep="NaN").replace("\n", "\n\n", 2)
    assert f"phi.csv: row 7, column 5: the cell is {problem}" in solve(text, SAMPLES).err
    in_rows = solve(phi.T.to_csv(na_rep="NaN"), SAMPLES, "--phi-transpose")
    assert f"phi.csv: row 5, column 4: the cell is {problem}" in in_rows.err
    assert "at [3, 2], counting" in solve(phi.to_numpy().T, Y, "--phi-transpose").err

    y, weights = Y.copy(), np.ones_like(Y)
    y[[1, 5], [0, 1]] = value
    weights[1, 0] = 0
    assert "y.csv: row 6, column 2" in solve(PHI, bare(y, na_rep="NaN"), weights=weights).err
    assert "y.csv: row 1, column 6" in solve(PHI, bare(y.T[1:], na_rep="NaN")).err


def test_dashes_and_an_empty_column_are_missing_entries_where_the_weights_need_them(solve):
    weights = np.ones((M, 3))
    weights[0] = weights[:, 2] = 0
    y = "a,b,c\n-,-,-\n" + bare(Y[1:], np.full(M - 1, np.nan))
    assert_right(solve(PHI, y, weights=weights), truth=np.c_[TRUTH, np.zeros(N)])
