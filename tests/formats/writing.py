"""Small SBML and PEtab files, from a few words each."""

import libsbml
import yaml


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def listing(tag, items):
    return f"<listOf{tag}>{''.join(items)}</listOf{tag}>" if items else ""


def species(name, value, compartment="cell", amount=False, only_substance=False, boundary=False, more=""):
    return (
        f'<species id="{name}" compartment="{compartment}" initial{"Amount" if amount else "Concentration"}='
        f'"{value}" hasOnlySubstanceUnits="{str(only_substance).lower()}" '
        f'boundaryCondition="{str(boundary).lower()}" constant="false" {more}/>'
    )


def reaction(name, used, made, law, local=None, fast=False):
    def side(tag, counts):
        each = '<speciesReference species="{}" {} constant="false"/>'
        keys = {
            key: f'id="{n}"' if isinstance(n, str) else f'stoichiometry="{n}"' for key, n in counts.items()
        }
        return listing(tag, [each.format(*pair) for pair in keys.items()])

    own = listing(
        "LocalParameters", [f'<localParameter id="{k}" value="{x}"/>' for k, x in (local or {}).items()]
    )
    return (
        f'<reaction id="{name}" reversible="false" fast="{str(fast).lower()}">{side("Reactants", used)}'
        f"{side('Products', made)}<kineticLaw>{math(law)}{own}</kineticLaw></reaction>"
    )


def event(trigger, sets, initial=True, persistent=True, early=True, more=""):
    each = [f'<eventAssignment variable="{name}">{math(x)}</eventAssignment>' for name, x in sets.items()]
    return (
        f'<event useValuesFromTriggerTime="{str(early).lower()}">'
        f'<trigger initialValue="{str(initial).lower()}" persistent="{str(persistent).lower()}">'
        f"{math(trigger)}</trigger>{more}"
        f"{listing('EventAssignments', each)}</event>"
    )


def sbml(path, parameters=None, size=1.0, **parts):
    """`rules`, `rates`, `initial` and `functions` map ids to formulas; the other parts are lists of XML."""

    def each(key, form):
        return [form.format(name, math(formula)) for name, formula in parts.get(key, {}).items()]

    values = {name: "" if x is None else f'value="{x}"' for name, x in (parameters or {}).items()}
    rules = each("rules", '<assignmentRule variable="{}">{}</assignmentRule>')
    rules += each("rates", '<rateRule variable="{}">{}</rateRule>') + parts.get("other_rules", [])
    blocks = {
        "FunctionDefinitions": each("functions", '<functionDefinition id="{}">{}</functionDefinition>'),
        "Compartments": [f'<compartment id="cell" size="{size}" spatialDimensions="3" constant="false"/>'],
        "Species": parts.get("species"),
        "Parameters": [
            f'<parameter id="{name}" {value} constant="false"/>' for name, value in values.items()
        ],
        "InitialAssignments": each("initial", '<initialAssignment symbol="{}">{}</initialAssignment>'),
        "Rules": rules,
        "Reactions": parts.get("reactions"),
        "Events": parts.get("events"),
    }
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">\n'
        f'<model id="m">{"".join(listing(*block) for block in blocks.items())}</model></sbml>'
    )
    return path


def turnover(path, **changes):
    """X is made at the rate `supply` and lost at `k` X, in a cell of size 2."""
    made, lost = (
        reaction("made", {}, {"X": 1}, "cell * supply"),
        reaction("lost", {"X": 1}, {}, "cell * k * X"),
    )
    parts = {"parameters": {"k": 9, "supply": 0}, "species": [species("X", 4)], "reactions": [made, lost]}
    return sbml(path, size=2, **parts | changes)


def petab(folder, version, **tables):
    """Beside `model.xml`. In each table, rows are lines, spaces separate cells, and a dot is an empty one."""
    for kind, text in tables.items():
        rows = (line.split() for line in text.strip().splitlines())
        lines = ("\t".join("" if cell == "." else cell for cell in row) for row in rows)
        (folder / f"{kind}.tsv").write_text("\n".join(lines) + "\n")
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables}
    if version == 1:
        files = {
            "parameter_file": files.pop("parameter_files")[0],
            "problems": [files | {"sbml_files": ["model.xml"]}],
        }
    else:
        files["model_files"] = {"m": {"location": "model.xml", "language": "sbml"}}
    (folder / "problem.yaml").write_text(yaml.safe_dump({"format_version": version} | files))
    return folder / "problem.yaml"
