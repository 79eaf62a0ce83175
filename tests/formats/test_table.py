from pathlib import Path

import pytest

from edgebp.errors import InputError
from edgebp.formats.tables.header import Columns
from edgebp.formats.tables.lines import Limits
from edgebp.formats.tables.table import CsvTable

COLUMNS = Columns(
    required=("to_bus", "value"),
    optional=("std", "name"),
    aliases={"std": ("sigma",)},
    units={"value": ("MW",), "std": ("MW",)},
    labels=("name",),
)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("t.csv").write_text(text, encoding="utf-8")
    table = CsvTable("t.csv", COLUMNS, **options)
    return table.parse(
        lambda row: (
            row.ordinal,
            row.integer("to_bus"),
            row.number("value"),
            row.optional_number("std"),
        )
    )


def faults(text, **options):
    with pytest.raises(InputError) as caught:
        read(text, **options)
    return str(caught.value).splitlines()


FORMS = {
    "clean": "to_bus,value,std\n3,-1.5,0.25\n4,2,\n",
    "semicolons": "to_bus;value;std\n3;-1,500;0,25\n4;2;",
    "tabs": "to_bus\tvalue\tstd\n3\t-1.5\t0.25\n\t\t\n4\t2\t\n",
    "declared delimiter": "sep=:\nto_bus:value:std\n3:-1.5:0.25\n4:2:\n",
    "titles and order": " STD , Value,To Bus\n0.25,-1.5,3\n,2,4\n",
    "units and alias": "ToBus,Value [MW],sigma_mw\n3,-1.5,0.25\n4,2,\n",
    "extra columns": ",to_bus,value (kW),value,std,value_raw\n0,3,9,-1.5,0.25,x\n1,4,9,2,,y\n",
    "title above": 'Export; "of today\n,,\n\nto_bus,value,std\n3,-1.5,0.25\n4,2,\n',
    "comments": '# value,to_bus\nto_bus,value,std\n# a,"b\n3,-1.5,0.25 # c\n"# d, e",,\n4,2,,# f',
    "commented header": "# to_bus,value,std\n3.0e+00,-1.5,0.25\n4.0,2,nan\n",
    "quoted": '"to_bus","value","std"\n"3", "-1,5" ,"0,25"\n"4","2",""\n',
    "cell of two lines": 'to_bus,name,value,std\n3,"a, ""b""\nc",-1.5,0.25\n4,,2,\n',
    "odd spaces": "to\xa0bus,value,std\n\u200b3,\xa0−1.5 ,0.25\n \n4,2,N/A\n",
    "ragged": "to_bus,value,std,\n3,-1.5,0.25,note,,\n4,2\n",
    "joined files": "to_bus,value,std\n3,-1.5,0.25\n\ufeffto_bus,value,std\n4,2,\n",
    "error cell first": "std,to_bus,value\n0.25,3,-1.5\n#N/A,4,2\n",
    "names like numbers": "to_bus;value;std;name\n3;-1,500;0,25;1.1\n4;2;;1.2\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(form):
    assert read(FORMS[form]) == [(1, 3, -1.5, 0.25), (2, 4, 2.0, None)]


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("\n", "t.csv: the file is empty"),
        ("3,1.5\n", "t.csv: no header"),
        ("Title\nto_bus;val\n", "t.csv:2: the header lacks value"),
        ("to_bus,value,Value\n", "t.csv:1: columns 'value' and 'Value' both give value"),
        (
            "to_bus,value (kW)\n",
            "t.csv:1: column 'value (kW)' names another unit: give value in MW",
        ),
        ("to_bus,value_pu\n", "t.csv:1: column 'value_pu' names another unit"),
        ("to_bus,value,std %\n", "t.csv:1: column 'std %' names another unit"),
        ("to_bus,value\n3,1,5\n", "t.csv:2: 3 cells under a header of 2"),
        ("to_bus,value,\n3,1,5,\n", "t.csv:2: 4 cells under a header of 2"),
        ("to_bus,value\n3.5,1\n", "t.csv:2: to_bus is '3.5': it must be a whole number"),
        ("to_bus,value\n3,\n", "t.csv:2: value is missing"),
        ("to_bus,value\n3,1e999\n", "t.csv:2: value is '1e999': it must be a finite number"),
        ("to_bus;value\n3;1.234\n", "t.csv:2: value '1.234' is ambiguous"),
        ('to_bus,value,name\n3,1,"a\n4,2,b\n', "t.csv:2: a quote opens here and is not closed"),
        ("name,to_bus,value\n#2,3,1\n", "t.csv:2: a comment or a row?"),
        ('to_bus,value,name\n3,1,"a\nb"\n\n# c\n4,x,\n', "t.csv:6: value is 'x'"),
    ],
)
def test_fault_names_its_line_and_cause(text, start):
    (fault,) = faults(text)
    assert fault.startswith(start)


def test_faults_beyond_a_hundred_are_counted():
    report = faults("to_bus,value\n" + "3,x\n" * 130)
    assert [line.split(":")[1] for line in report[:-1]] == [str(n) for n in range(2, 102)]
    assert report[-1] == "t.csv: and 30 more faulty rows"


def test_row_limit():
    limits = Limits(rows=3)
    assert len(read("to_bus,value\n" + "3,1\n" * 3, limits=limits)) == 3
    assert faults("to_bus,value\n" + "3,1\n" * 4, limits=limits) == [
        "t.csv: too long: the limit is 3 rows"
    ]
