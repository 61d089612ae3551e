import gzip
import random
import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchnlk.io import read_data
from torchnlk.io.formats import table_body
from torchnlk.io.formats import text as text_module

pytestmark = pytest.mark.filterwarnings("error::torchnlk.KernelWarning")


def text(header, rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header.split(","), *rows])


def long_rows(line):
    return [
        [s + 1, round(x, 1), line.u[s, i], line.f[s, i]]
        for s in range(3)
        for i, x in enumerate(line.x)
    ]


def each_row(change):
    """Apply change(index, line) to every line but the header."""

    def apply(content):
        header, *lines = content.splitlines()
        return "\n".join([header, *(change(*item) for item in enumerate(lines))])

    return apply


def headed(header):
    return lambda content: header + content[content.index("\n") :]


@pytest.fixture
def write(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def long(line):
    return text("sample,x,u,f", long_rows(line))


@pytest.fixture
def wide(line):
    return np.column_stack([line.x, *(a[s] for s in range(3) for a in (line.u, line.f))])


HARMLESS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: headed("sample,x (µm),u (°),f")(t).encode("cp1252"),
    "old Mac line ends": lambda t: t.replace("\n", "\r"),
    "decimal commas": lambda t: "sep=;\n" + t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"[^,\n]+", lambda m: f'"{m[0]}"', t).replace(
        ".", ","
    ),
    "Fortran": each_row(
        lambda _, row: " ".join(f"{float(c):25.17E}" for c in row.split(",")).replace("E", "D")
    ),
    "typographic minus": lambda t: t.replace("-", "−"),
    "titles": lambda t: "Run 7 of 2024,,,\ndx,0.1,,\n\n" + t + "\nEnd of export\n",
    "sizes above the header": lambda t: "3,21\n" + t,
    "header in a comment": lambda t: "% x and u and f\n% columns: " + t,
    "comment below the header": lambda t: t.replace("\n", '\n# said "hi\n', 5),
    "units in brackets": headed("Sample ID,X [mm],U (m/s),f(x)"),
    "units after a slash": headed("run,x / mm,u/m,f / N m^-3"),
    "units and blanks": lambda t: headed("sample x (m) u (m) f (N / m)")(t).replace(",", "  "),
    "row of units": headed("sample,x,u,f\n-,m,m,N"),
    "trailing delimiters": lambda t: t.replace("\n", ",,\n"),
    "pandas index": lambda t: "," + each_row(lambda i, row: f"{i},{row}")(t),
    "R row names": each_row(lambda i, row: f'"{i + 1}",{row}'),
    "notes": lambda t: "note," + each_row(lambda i, row: f'"a, b\nc",{row}')(t),
    "dates": lambda t: ("day," + each_row(lambda i, row: f"1 Mar 24,{row}")(t)).replace(",", "\t"),
    "decimal commas in one column": lambda t: re.sub(
        r"(?m)^(.;-?.)\.", r"\1,", t.replace(",", ";")
    ),
    "plane z": lambda t: "z," + each_row(lambda i, row: f"0,{row}")(t),
    "labels": each_row(lambda i, row: ("run1", "run2", "run10")[i // 21] + row[1:]),
    "no labels": lambda t: re.sub(r"(?m)^\w+,", "", t),
    "id counts rows": lambda t: headed("id,x,u,f")(each_row(lambda i, r: f"{i}{r[1:]}")(t)),
    "joined files": lambda t: t.replace("\n2,-1.0", "\nsample,x,u,f\n2,-1.0"),
    "round-off in x": lambda t: t.replace("2,0.3,", "2,0.30000000000000004,"),
}


@pytest.mark.parametrize("form", HARMLESS)
def test_ordinary_forms_give_the_clean_result(form, write, long, same):
    same(write(HARMLESS[form](long)))


FAULTS = {
    "line 3 and line 65 both have sample=1, x=-0.9": lambda t: t + t.splitlines()[2],
    "row for sample=2, x=0.3 is missing": lambda t: re.sub(r"\n2,0.3,.*", "", t),
    "row for sample=3, x=1 is missing": lambda t: t[: t.index("3,1.0")],
    "line 64 has 2 values.*truncated": lambda t: t[: t.index("3,1.0") + 5],
    "x is not uniform: it steps by 0.2 from 0.2": lambda t: re.sub(r"\n.,0.3,.*", "", t),
    "u has '#DIV/0!' in line 2": lambda t: re.sub(r"\n1,-1.0,[^,]*", "\n1,-1.0,#DIV/0!", t),
    "f has '1\\+2j' in line 2": lambda t: re.sub(r"(\n1,-1.0,[^,]*),.*", r"\1,1+2j", t),
    "x has a missing.* line 2": lambda t: t.replace("1,-1.0,", "1,,", 1),
    "header has 4 names for 7 columns": lambda t: t.replace(".", ","),
    "header has 5 names for 4 columns": headed("data,sample,x,u,f"),
    "quote in or after line 23": lambda t: t.replace("\n2,-1.0", '\n"2,-1.0'),
    "f, f.1 could each be f": headed("f,x,u,f"),
    "no header.*--columns": lambda t: t[t.index("\n") :],
    "no rows of numbers": lambda t: t[: t.index("\n")],
    "single row": lambda t: "\n".join(t.splitlines()[:2]),
    "of depth.*--name sample=": headed("depth,x,u,f"),
    "has 'f' in line 23": lambda t: t.replace("\n2,-1.0", "\nsample,x,f,u\n2,-1.0"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named_with_their_place(message, write, long):
    with pytest.raises(ValueError, match=message):
        read_data(write(FAULTS[message](long)))


@pytest.mark.parametrize(
    "header",
    [
        "x,u1,f1,u2,f2,u10,f10",
        "x,u,f,u,f,u,f",
        "x,u,f,u.1,f.1,u.2,f.2",
        "X (m),U_1 (m),F_1 (N),U_2 (m),F_2 (N),U_3 (m),F_3 (N)",
        "x,u(1),f(1),u(2),f(2),u(3),f(3)",
        "x,sample1_u,sample1_f,sample2_u,sample2_f,sample3_u,sample3_f",
    ],
)
def test_wide_tables_upright_and_on_their_side(header, write, wide, same):
    same(write(text(header, wide)))
    rows = [[name, *values] for name, values in zip(header.split(","), wide.T, strict=True)]
    same(write(text("", rows)))


def test_savetxt_with_and_without_a_header(tmp_path, wide, same):
    path, header = tmp_path / "wide.txt", "x,u1,f1,u2,f2,u3,f3"
    np.savetxt(path, wide, header=header)
    same(path)
    np.savetxt(path, wide)
    same(path, columns=header)


def test_spacing_from_a_column_or_the_caller(write, line, same):
    same(write(text("sample,dx,u,f", [[s, 0.1, u, f] for s, _, u, f in long_rows(line)])))
    same(write(text("sample,u,f", [[s, u, f] for s, _, u, f in long_rows(line)])), dx=0.1)
    header = ",".join(f"{role}_{i}" for role in "uf" for i in range(21))
    same(write(text(header, np.hstack([line.u, line.f]))), dx=0.1)


def test_a_comma_before_three_digits_needs_the_option(write):
    path = write("x;u;f\n0;1,250;1\n1;2,500;2\n")
    with pytest.raises(ValueError, match="--decimal"):
        read_data(path)
    assert read_data(path, decimal=",").u.tolist() == [[1.25, 2.5]]
    assert read_data(path, decimal=".").u.tolist() == [[1250, 2500]]
    with pytest.raises(ValueError, match="--decimal"):
        read_data(write("x;u;f;note\n0;1.250;0.5;1,5\n1;2.500;2;3\n"))
    assert read_data(write("x;u;f\n0;1.250,5;1\n1;2,500;2\n")).u.tolist() == [[1250.5, 2.5]]


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "#N/A"])
def test_missing_f_is_masked_only_on_request(cell, write, line):
    rows = long_rows(line)
    rows[0][3] = rows[25][3] = cell
    path = write(text("sample,x,u,f", rows))
    with pytest.raises(ValueError, match=r"line 2\..*mask_missing=True \(--mask-missing\)"):
        read_data(path)
    assert np.argwhere(~read_data(path, mask_missing=True).mask).tolist() == [[0, 0], [1, 4]]


def test_an_error_cell_does_not_turn_its_row_into_a_comment(write):
    with pytest.raises(ValueError, match="x has '#REF!' in line 2"):
        read_data(write("x,u,f\n#REF!,1,2\n1,3,4\n2,5,6\n"))


def test_a_short_line_is_never_padded(write):
    with pytest.raises(ValueError, match="line 3 has 2 values"):
        read_data(write("x u f\n0 1 2\n1   4\n2 5 6\n"), mask_missing=True)


def test_trajectories_long_and_wide(write, line):
    rows = [[(s - 1) / 2, x, u, f] for s, x, u, f in long_rows(line)]
    data = read_data(write(text("time (s),x,u,g", rows[::-1])))
    np.testing.assert_array_equal(np.r_[data.u, data.g], [line.u, line.f])
    assert data.dt == 0.5
    columns = np.column_stack([line.x, *line.u])
    data = read_data(write(text("x,u_0.25,u_0.5,u_0.75", columns)), dt=0.25)
    np.testing.assert_array_equal(data.u, [line.u])
    with pytest.raises(ValueError, match="not evenly numbered"):
        read_data(write(text("x,u1,u2,u4", columns)), dt=0.25)


def test_channels_by_component_or_by_column(write, line):
    rows = [[s, x, u, 2 * u, f] for s, x, u, f in long_rows(line)]
    for header in ("sample,x,ux,uy,f", "sample,x,u1,u2,f"):
        data = read_data(write(text(header, rows)))
        np.testing.assert_array_equal(data.u, np.stack([line.u, 2 * line.u], axis=1))
        np.testing.assert_array_equal(data.f, line.f[:, None])
    data = read_data(write(text("channel,x,u,f", long_rows(line))))
    np.testing.assert_array_equal(data.u, [line.u])


@st.composite
def tables(draw):
    """A long table in a random dialect and order, with the u and f that it holds."""
    shape = (draw(st.integers(1, 3)), *draw(st.lists(st.integers(2, 4), min_size=1, max_size=3)))
    values = st.floats(allow_nan=False, allow_infinity=False)
    u, f = draw(arrays(float, (2, *shape), elements=values))
    header = ["sample", *"xyz"[: len(shape) - 1], "u", "f"]
    rows = [
        [i[0], *(0.25 * k - 0.5 for k in i[1:]), u[i], f[i]] for i in product(*map(range, shape))
    ]
    random.Random(draw(st.integers(0, 99))).shuffle(rows)
    order = draw(st.permutations(range(len(header))))
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]))
    rows = [[row[i] for i in order] for row in rows]
    content = text(",".join(header[i] for i in order), rows, delimiter)
    if "," not in delimiter and draw(st.booleans()):
        content = content.replace(".", ",")
    content = draw(st.sampled_from(["", "# ", "Results\n\n", "# made today\n"])) + content
    content = content.replace("\n", draw(st.sampled_from(["\n", "\r\n"])))
    return content.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), u, f


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


@settings(max_examples=80)
@given(table=tables())
def test_any_dialect_and_order_reads_back_exactly(scratch, table):
    content, u, f = table
    scratch.write_bytes(content)
    data = read_data(scratch)
    np.testing.assert_array_equal(data.u, u, strict=True)
    np.testing.assert_array_equal(data.f, f, strict=True)
    assert set(np.ravel(data.dx)) == {0.25}


@settings(max_examples=150)
@given(
    start=st.integers(0, 70),
    length=st.integers(0, 70),
    junk=st.text('0.,;\t "#\nxufe-', max_size=6),
)
def test_damage_gives_a_message_or_finite_arrays(scratch, start, length, junk):
    content = "sample,x,u,f\n1,0,1.5,2\n1,1,3,4\n1,2,5,6\n2,0,7,8\n2,1,9,1e1\n2,2,11,12\n"
    scratch.write_text(content[:start] + junk + content[start + length :], encoding="utf-8")
    try:
        data = read_data(scratch)
    except ValueError as error:
        # Our messages end in a remedy; one that leaked from a library would not.
        assert re.fullmatch(rf"{re.escape(str(scratch))}: .*[.;] .*\.", str(error))
    else:
        assert np.isfinite(np.r_[data.u.ravel(), data.f.ravel()]).all()


@pytest.mark.parametrize("form", HARMLESS)
def test_ordinary_forms_survive_being_read_in_blocks(form, write, long, same, small_blocks):
    same(write(HARMLESS[form](long)))


@pytest.mark.parametrize("message", FAULTS)
def test_faults_keep_their_place_in_blocks(message, write, long, small_blocks):
    with pytest.raises(ValueError, match=message):
        read_data(write(FAULTS[message](long)))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_module, "_FIRST_BLOCK", 100)
    monkeypatch.setattr(text_module, "_BLOCK", 200)
    monkeypatch.setattr(table_body, "_SMALL", 80)


@pytest.mark.parametrize("cell", ["", "NA", "#N/A", "oops"])
def test_a_late_cell_keeps_its_line(cell, write, line, small_blocks):
    rows = long_rows(line)
    rows[40][3] = cell
    with pytest.raises(ValueError, match="f has .* in line 44"):
        read_data(write(text("sample,x,u,f", [*rows[:38], [], [], *rows[38:]])))


def test_a_row_of_totals_is_no_sample(write, long, same):
    same(write(long + "Total,0,1.5,2.5\n"))


@pytest.mark.parametrize("delimiter", [",", "   "])
def test_comsol_headings(delimiter, write, plate):
    u = np.random.default_rng(0).normal(size=(3, 2, 30))
    headings = [f"{name} (m) @ t={t}" for t in ("0", "2E-4", "4E-4") for name in "uv"]
    rows = text(
        ",".join(["% X", "Y", *headings]), np.c_[plate.points, u.reshape(6, 30).T], delimiter
    )
    data = read_data(write(f"% Model{delimiter}a.mph\n% Nodes{delimiter}30\n{rows}"))
    assert data.dt == 2e-4
    np.testing.assert_array_equal(
        data.u[0].reshape(3, 2, 30), u[..., np.lexsort(plate.points.T[::-1])]
    )


def test_an_abaqus_report_of_several_frames(write, wave):
    report = ""
    for t, u in zip(wave.t, wave.u[0], strict=True):
        report += (
            f"{'*' * 40}\nField Output Report\n\nSource 1\n  Frame: Increment 3: Step Time = {t}\n"
        )
        report += f"   Node Label   COORD.COOR1   U.U1\n    @Loc 1   @Loc 1\n{'-' * 40}\n"
        report += "".join(f"  {i + 1}  {wave.x[i]}  {u[i]}\n" for i in range(16))
        report += "\n  Minimum  0  -1\n  At Node  1  5\n  Total  3  4\n"
    np.testing.assert_array_equal(read_data(write(report)).u, wave.u[:1])


def test_compressed_text_is_measured_unpacked(write, long, monkeypatch):
    packed = gzip.compress(long.encode())
    with pytest.raises(ValueError, match="compressed file is truncated"):
        read_data(write(packed[:-30]))
    monkeypatch.setattr(text_module, "MAX_TEXT", len(packed) + 1)
    with pytest.raises(ValueError, match="bytes of text exceed"):
        read_data(write(packed))


def test_a_counting_header_is_no_row(write, tmp_path, wide, line, same):
    same(write(text("0,1,2,3,4,5,6", wide)), columns="x,u1,f1,u2,f2,u3,f3")
    for role in "uf":  # as R writes a matrix
        header = ",".join(['""', *(f'"V{i + 1}"' for i in range(21))])
        rows = [[f'"{i + 1}"', *row] for i, row in enumerate(getattr(line, role))]
        (tmp_path / f"{role}.txt").write_text(text(header, rows), encoding="utf-8")
    same(tmp_path.glob("*.txt"), dx=0.1)


def test_aligned_columns_are_not_parsed_cell_by_cell(write, line, same, small_blocks, monkeypatch):
    rows = "".join("".join(f"{v:26.17E}" for v in row) + " \t\n" for row in long_rows(line))
    counts, add = [], table_body.Body.add_cells

    def counted(body, columns, lines):
        counts.append(len(lines))
        add(body, columns, lines)

    monkeypatch.setattr(table_body.Body, "add_cells", counted)
    same(write("sample x u f\n" + rows.replace("E", "D")))
    assert len(counts) == 1 and counts[0] < 20


@pytest.mark.parametrize("header", ["t (ms),x,u", "time_ms,x,u", "t/ms,x,u", "t,x,u\nms,m,m"])
def test_a_unit_of_time_in_a_heading_is_kept_and_noted(header, table, wave):
    data = read_data(table(header, wave.t.repeat(16), np.tile(wave.x, 9), wave.u[0].ravel()))
    assert data.dt == 0.1
    assert "in ms, which is not converted" in data.description


@pytest.mark.parametrize("form", ["t={} {}", "u @ t={} {}", "u (t={}{})"])
def test_times_across_share_one_unit(form, table, wave):
    headings = ["x", *(form.format(100 * i, "ms") for i in range(9))]
    data = read_data(table(",".join(headings), wave.x, *wave.u[0]))
    assert data.dt == 100 and "in ms, which is not converted" in data.description
    headings[-1] = form.format(0.8, "s")
    with pytest.raises(ValueError, match="several units"):
        read_data(table(",".join(headings), wave.x, *wave.u[0]))


def test_blocks_without_a_time_are_frames_once_dt_is_given(table, wave):
    path = table("x,u", np.tile(wave.x, 9), wave.u[0].ravel())
    np.testing.assert_array_equal(read_data(path, dt=0.1).u, wave.u[:1])
