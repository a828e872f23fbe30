"""What the site adds to Sphinx: equations as MathML, the command's options, and tidy notebooks."""

import re
from dataclasses import dataclass, field

import sphinxcontrib.bibtex.plugin
import typer
from docutils import nodes
from docutils.parsers.rst import Directive
from latex2mathml.converter import convert
from sphinx.util import logging
from sphinxcontrib.bibtex.style.referencing import BracketStyle
from sphinxcontrib.bibtex.style.referencing.author_year import AuthorYearReferenceStyle

from volpm.cli.app import app as commands


def typeset(writer, node):
    """Browsers set MathML themselves, so the site needs no script and no network."""
    block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if block else "inline")
    if "\\" in mathml:
        logging.getLogger(__name__).warning("unknown LaTeX: %s", node.astext(), location=node)
    # The converter spaces these as variables and as relations.
    mathml = re.sub(
        r"<m[io]>(log|exp|max)</m[io]>", r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', mathml
    )
    mathml = mathml.replace("<mo>&#x0007C;", '<mo lspace="0" rspace="0" stretchy="false">|')
    writer.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


class CommandOptions(Directive):
    """Every option, under its heading in ``--help``, with the commands that take it."""

    def run(self):
        panels = {}
        for name, command in typer.main.get_command(commands).commands.items():
            for option in (p for p in command.params if p.opts[0].startswith("--")):
                usage = " ".join(filter(None, [", ".join(option.opts), option.metavar]))
                own = panels.setdefault(option.rich_help_panel or "Other", {})
                own.setdefault((usage, option.help.replace("\\[", "[")), []).append(name)
        sections = []
        for title, options in sorted(panels.items()):
            entries = nodes.definition_list()
            for (usage, text), names in options.items():
                meaning = nodes.paragraph(
                    "", f"{text} ", nodes.emphasis("", f"({', '.join(names)})")
                )
                term = nodes.term("", "", nodes.literal("", usage))
                entries += nodes.definition_list_item("", term, nodes.definition("", meaning))
            sections.append(
                nodes.section("", nodes.title("", title), entries, ids=[nodes.make_id(title)])
            )
        return sections


def tidy_notebooks(app, _):
    """Links into the site lead nowhere in a downloaded notebook."""
    for path in app.outdir.glob("_downloads/*/*.ipynb"):
        text = re.sub(r" ?\{nb-download\}`[^`]*`\.", "", path.read_text(encoding="utf-8"))
        path.write_text(re.sub(r"\[([\w ]+)\]\([\w./]+\.md\)", r"\1", text), encoding="utf-8")


def round_brackets():
    return BracketStyle(left="(", right=")")


@dataclass
class AuthorYear(AuthorYearReferenceStyle):
    bracket_parenthetical: BracketStyle = field(default_factory=round_brackets)
    bracket_textual: BracketStyle = field(default_factory=round_brackets)


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.add_directive("command-options", CommandOptions)
    app.connect("build-finished", tidy_notebooks)
    group = "sphinxcontrib.bibtex.style.referencing"
    sphinxcontrib.bibtex.plugin.register_plugin(group, "author_year_round", AuthorYear)
    return {"parallel_read_safe": True}
