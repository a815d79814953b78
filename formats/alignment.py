"""A bare alignment (NEXUS, FASTA or PHYLIP), with a model chosen by options. Site models are as in MrBayes."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from phylovi_tf.analysis import Analysis
from phylovi_tf.formats import alignment_clocks, alignment_files
from phylovi_tf.formats.mrbayes import proteins
from phylovi_tf.formats.mrbayes.assembly import assemble
from phylovi_tf.formats.mrbayes.interpreter import interpret
from phylovi_tf.formats.mrbayes.matrix import Layout, decode
from phylovi_tf.formats.mrbayes.model import Model
from phylovi_tf.formats.mrbayes.nexus import Place, shown, whole_number
from phylovi_tf.formats.mrbayes.options import Setting
from phylovi_tf.formats.mrbayes.partitions import NUCLEOTIDE_MODELS
from phylovi_tf.formats.mrbayes.state import Chain, Setup
from phylovi_tf.formats.mrbayes.tree_priors import TreeModel, build_tree
from phylovi_tf.formats.problems import Problems


@dataclass(frozen=True)
class AlignmentOptions:
    """With no clock, tree prior or dates, the tree is unrooted."""

    model: str | None = None  # such as GTR+G, HKY+I+G8, LG+G+F or Mk+ASC
    clock: str | None = None  # none, strict or relaxed; strict:0.001 fixes the rate
    tree_prior: str | None = None  # a key of alignment_clocks.TREE_PRIORS
    dates: str | os.PathLike[str] | None = None  # a table of each taxon's name and date


class _SiteModel(NamedTuple):
    datatypes: tuple[str, ...]
    settings: tuple[Setting, ...]


_EQUAL = Setting("statefreqpr", "fixed", words=("equal",))
_FREQUENCIES = {
    "F": Setting("statefreqpr", "fixed", words=("empirical",)),
    "FO": Setting("statefreqpr", "dirichlet"),
    "FQ": _EQUAL,
}
_MODELS = {
    **{equal: _SiteModel(("dna",), (Setting("nst", nst), _EQUAL)) for nst, (equal, _, _) in NUCLEOTIDE_MODELS.items()},
    **{name: _SiteModel(("dna",), (Setting("nst", nst),)) for nst, (_, name, _) in NUCLEOTIDE_MODELS.items()},
    **{
        name: _SiteModel(("protein",), (Setting("aamodelpr", "fixed", words=(key,)),))
        for key, name in proteins.MODELS.items()
    },
    "Mk": _SiteModel(("standard", "restriction"), (_EQUAL,)),
}
_SYNONYMS = {"JC": "JC69", "K2P": "K80", "HKY85": "HKY", "TN": "TN93", "TRN": "TN93", "JONES": "JTT"}
_DEFAULTS = {"dna": "GTR+G", "protein": "LG+G", "standard": "Mk+G", "restriction": "Mk+G"}
_PRIORS = {  # by the start of a parameter's name
    "kappa": "kappa / (1 + kappa) ~ uniform(0, 1)",
    "r(": "exchange rates ~ flat Dirichlet",
    "pi(": "frequencies ~ flat Dirichlet",
    "alpha": "gamma shape ~ exponential(mean 1)",
    "pinvar": "invariant proportion ~ uniform(0, 1)",
}
SUPPORTED: dict[str, tuple[str, ...]] = {
    "--model": (*_MODELS, "+G", "+I", "+ASC", *(f"+{name}" for name in _FREQUENCIES)),
    "--clock": tuple(alignment_clocks.CLOCKS),
    "--tree-prior": tuple(alignment_clocks.TREE_PRIORS),
}


def _site_model(text: str) -> _SiteModel:
    name, *extras = text.upper().replace(" ", "").split("+")
    known = {key.upper(): model for key, model in _MODELS.items()}
    if (name := _SYNONYMS.get(name, name)) not in known:
        raise Place().error(f"--model {shown(text)} is not known", f"Use one of {', '.join(_MODELS)}, as in GTR+I+G.")
    datatypes, settings = known[name].datatypes, list(known[name].settings)
    discrete, gamma = "standard" in datatypes, False
    for extra in extras:
        if match := re.fullmatch(r"G([0-9]*)", extra):
            gamma = True
            settings.append(Setting("ngammacat", "", (whole_number(match[1] or "4", "+G", Place(), 64, 2),)))
        elif extra in _FREQUENCIES and not discrete:
            settings.append(_FREQUENCIES[extra])
            settings += [Setting("aamodelpr", proteins.OWN_FREQUENCIES, words=s.words) for s in settings[:1] if s.words]
        elif extra != ("ASC" if discrete else "I"):
            remedy = f"Use {'+G or +ASC' if discrete else '+G, +I, +F, +FO or +FQ'}."
            raise Place().error(f"+{shown(extra)} is not supported with the model {name}", remedy)
    rates = (("equal", "propinv"), ("gamma", "invgamma"))[gamma]["I" in extras]
    coding = Setting("coding", "variable" if "ASC" in extras else "all")
    return _SiteModel(datatypes, (*settings, Setting("rates", rates), coding))


def _choose_models(setup: Setup, asked: str | None, problems: Problems) -> None:
    wanted = _site_model(asked).datatypes if asked else ()
    if asked and not set(wanted) & set(setup.datatypes):
        cause = f"--model {asked} is for {wanted[0]} data, but the alignment is {' and '.join(set(setup.datatypes))}"
        raise problems.error(cause, f"Use a model such as {_DEFAULTS[setup.datatypes[0]]}.")
    for settings, datatype in zip(setup.settings, setup.datatypes, strict=True):
        name = asked if asked and datatype in wanted else _DEFAULTS[datatype]
        settings.update({setting.option: setting for setting in _site_model(name).settings})
        problems.notice(
            f"The model for {datatype} data is {name}{'' if name == asked else '; --model chooses another'}."
        )


def _setup(text: str, path: Path, problems: Problems) -> Setup:
    if not text.lstrip().startswith(">") and re.search(r"(?i)#nexus|\bbegin\s+(data|taxa|characters)\s*;", text):
        if re.search(r"(?i)\b(charpartition|exset)\b", text):
            problems.notice("Partitions and exclusions outside a mrbayes block are not used: all sites are analysed.")
        return interpret(text, path, problems)
    rows, sites = alignment_files.read_rows(text, str(path))
    datatype = alignment_files.guess_datatype(rows)
    matrix = decode(rows, Layout(sites=sites, types=[(datatype, [])]), Place(str(path)))
    return Setup(matrix, Chain(runs=0))


def read(text: str, path: Path, options: AlignmentOptions) -> Analysis:
    model = Model(problems := Problems(str(path)))
    with problems.collecting():
        setup = _setup(text, path, problems)
        if setup.chain.runs and options == AlignmentOptions():
            problems.notice(
                "The file has no mrbayes block, so MrBayes' default model is used, which has equal rates across "
                "sites. Choose a richer one with, for example, --model GTR+G."
            )
        else:
            _choose_models(setup, options.model, problems)
    problems.raise_if_any()

    def tree(setup: Setup, model: Model) -> TreeModel:
        names = [parameter.name for parameter in model.parameters]
        priors = [phrase for start, phrase in _PRIORS.items() if any(name.startswith(start) for name in names)]
        timed = options.tree_prior or options.dates
        clock = options.clock or ("strict" if timed else "none")
        unrooted = alignment_clocks.choice(clock, tuple(alignment_clocks.CLOCKS), "--clock")[0] == "none"
        if unrooted and timed:
            raise problems.error("--tree-prior and --dates need a clock", "Leave out --clock none.")
        priors += ["topology ~ uniform", "tree length ~ exponential(mean 10), in flat Dirichlet shares"] * unrooted
        if priors:
            problems.notice(f"Priors, as in MrBayes: {'; '.join(priors)}.")
        if unrooted:
            return build_tree(setup, model)
        dates = alignment_files.read_dates(options.dates, setup.taxa) if options.dates else None
        return alignment_clocks.time_tree(model, len(setup.taxa), clock, options.tree_prior or "constant", dates)

    return assemble(setup, model, path, tree, "alignment")
