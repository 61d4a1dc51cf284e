import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest
from click.testing import CliRunner
from examples import simulated

import driftscape as ds
from driftscape.cli import main
from driftscape.data.request import Request
from driftscape.notes import command_line, for_caller


@pytest.fixture
def in_python():
    with command_line(False):
        yield


@pytest.mark.usefixtures("in_python")
@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("Run without --quick.", "Run without quick=True."),
        ("Use --pool-by site or --pool-by COLUMN.", 'Use pool_by="site" or pool_by=COLUMN.'),
        ("Give --missing -9, or --vcf-field DS.", 'Give missing=-9, or vcf_field="DS".'),
        ("Try --columns x=east,y=north.", 'Try columns="x=east,y=north".'),
        ("Fit fewer (-K) or use fit --nonspatial.", "Fit fewer (clusters=) or use spatial=False."),
        ("--loci-in-rows, not --loci", "loci_in_rows=True, not loci="),
        ('Sample "--quick" in a--quick.csv; plink2 --make-bed', 'Sample "--quick" in a--quick.csv; plink2 --make-bed'),
    ],
)
def test_flags_become_keywords(written, said):
    assert for_caller(written) == str(ds.InputError(written)) == said


@pytest.mark.usefixtures("in_python")
def test_a_fit_speaks_as_it_was_called(tmp_path):
    fit = ds.Admixture(simulated().data, 1).fit(quick=True, progress=False)
    assert "quick=True" in fit.verdict and " --" not in str(fit)
    simulated().save(tmp_path)
    result = CliRunner().invoke(
        main, ["fit", str(tmp_path / "counts.csv"), "--pool-by", "grid", "--out", tmp_path / "o"]
    )
    assert "--cell-size" in result.output and "cell_size" not in result.output


@pytest.mark.usefixtures("in_python")
def test_every_flag_in_a_message_is_a_keyword_of_python():
    callables = [ds.read, ds.compare, ds.Model.fit, ds.Fit.write, ds.BetaFieldFit.set_mapping]
    callables += [
        model for name in ds.__all__ if inspect.isclass(model := getattr(ds, name)) and issubclass(model, ds.Model)
    ]
    keywords = {name for each in callables for name in inspect.signature(each).parameters}
    keywords |= {field.name for field in fields(Request)}
    source = Path(ds.__file__).parent
    paths = [path for path in source.rglob("*.py") if "cli" not in path.parts and path.name != "options.py"]
    flags = {
        flag for path in paths for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+[a-z]\b(?!-)", path.read_text("utf-8"))
    }
    of_other_programs = {"--make-bed", "--bfile", "--pfile", "--recode", "--vcf"}
    assert not {flag for flag in flags - of_other_programs if for_caller(flag).partition("=")[0] not in keywords}
