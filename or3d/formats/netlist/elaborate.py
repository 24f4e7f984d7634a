"""From a Verilog file to slang's elaborated top module, and from slang's diagnostics to one message."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pyslang
from pyslang import Diags, ast, parsing, syntax

from or3d.errors import InputError, some
from or3d.formats import text
from or3d.formats.netlist.cells import CellPins
from or3d.formats.text import disguised, undisguised
from or3d.model import limits

#: Before version 12, slang does not work out what is connected to a module that it does not know. Library cells then
#: get stubs, which is slower. Python 3.10 has no later version.
NEEDS_STUBS = pyslang.VersionInfo.getMajor() < 12
#: Tried in turn, whatever the suffix: a Verilog netlist may call a net `bit`, `do` or `cell`.
_KEYWORDS = ("1800-2017", "1364-2001-noconfig")
#: Simulators' directives, which say nothing about the circuit.
_IDLE_DIRECTIVES = {
    *("accelerate", "noaccelerate", "autoexpand_vectornets", "expand_vectornets", "noexpand_vectornets"),
    *("suppress_faults", "nosuppress_faults", "enable_portfaults", "disable_portfaults"),
    *("remove_gatenames", "noremove_gatenames", "remove_netnames", "noremove_netnames"),
}
_FLAGS = (
    ast.CompilationFlags.IgnoreUnknownModules  # library cells
    | ast.CompilationFlags.AllowUseBeforeDeclare
    | ast.CompilationFlags.AllowMergingAnsiPorts
)
#: Netlists declare a wire twice, or give a net its instance's name. The clashes that matter are found by name.
_HARMLESS = (Diags.Redefinition, Diags.RedefinitionDifferentType, Diags.DuplicateDefinition, Diags.MissingTimeScale)
#: slang only warns of these, and goes on with another circuit than the file means.
_GRAVE = (Diags.ParameterDoesNotExist, Diags.DuplicateDefparam, Diags.RangeSelectReversed, Diags.ProtectedEnvelope)
_NO_SUCH_PARAMETER = (Diags.ParameterDoesNotExist, Diags.TooManyParamAssignments)
#: The members of a module that are instances, or can hold some.
_HOLDERS = (
    ast.InstanceSymbol,
    ast.InstanceArraySymbol,
    ast.UninstantiatedDefSymbol,
    ast.GenerateBlockSymbol,
    ast.GenerateBlockArraySymbol,
)
#: slang takes only ASCII in escaped names, so other bytes pass through it in disguise.
_ESCAPED = re.compile(rb"\\\S+")
_SPECIAL = re.compile(r"[][/\\]")
_COMMENT = re.compile(r"(?s)//[^\n]*|/\*.*?\*/")
#: What synthesis tools skip, and then the tokens inside which such a comment is none.
_PRAGMA = rb"(?://|/\*)[ \t]*(?:synopsys|synthesis|pragma)[ \t]+translate_"
_SKIPPED = re.compile(rb"(?s)(" + _PRAGMA + rb"off\b.*?(?=" + _PRAGMA + rb'on\b))|//[^\n]*|/\*.*?\*/|\\\S+|"[^"\n]*"')
#: A message quotes this many characters of the netlist.
_QUOTED = 60


class Elaboration:
    """One netlist file. `cells` are the library's names, which a module of the file cannot take over."""

    def __init__(self, path: Path, cells: CellPins, top: str | None) -> None:
        self.path, self._cells = path, cells.pins
        self._text = _source_text(path)
        self._parse(self._text)
        self._compile(top)
        if top is None and len(tops := list(self.compilation.getRoot().topInstances)) != 1:
            self._compile(self._choose(tops))
        self.stubbed: set[str] = set()  # the cells whose stubs are not the user's
        if NEEDS_STUBS:
            own = {member.header.name.valueText for member in self._modules()}
            self.stubbed = {cell for cell in cells.pins if cell not in own and cell.isascii()}
            stubs = "".join(map(cells.stub, sorted(self.stubbed)))
            buffer = self._sources.assignText(stubs)
            self._compile(
                self.compilation.getRoot().topInstances[0].name, syntax.SyntaxTree.fromBuffer(buffer, self._sources)
            )
        self.top = self.compilation.getRoot().topInstances[0]

    def error(self, location: Any, message: str) -> InputError:
        return InputError(undisguised(f"{self.where(location)}: {message}"))

    def where(self, location: Any) -> str:
        location = self._sources.getFullyExpandedLoc(location)
        if not (line := self._sources.getLineNumber(location)):
            return str(self.path)
        included = self._sources.isIncludedFileLoc(location)
        return f"{self._sources.getFullPath(location.buffer) if included else self.path}:{line}"

    def may_hold(self, pattern: str) -> bool:
        """False only if the code has no match, which spares looking at every instance."""
        return "`include" in self._text or "`define" in self._text or bool(re.search(pattern, self._text))

    def attribute(self, symbol: Any, *names: str) -> bool:
        """Whether one of these stands before a module, an instance or a wire, in any case, and is not set to false."""
        for attribute in self.compilation.getAttributes(symbol):
            word = str(attribute.syntax).partition("=")[2].strip(' "').lower()
            if attribute.name.lower() in names and attribute.value.isTrue() and word not in ("0", "false", "no"):
                return True
        return False

    def dimensions(self, cell: Any) -> Iterator[range]:
        """The indices of each, from left to right, if this is an array of library cells."""
        declaration = cell.syntax.decl
        for dimension in declaration.dimensions if declaration else ():
            found = ast.ASTContext(cell.parentScope, ast.LookupLocation.max).evalDimension(dimension, True, False)
            if not found.isRange:
                raise self.error(cell.location, f"the range of {cell.name} is not constant")
            yield indices_of(found.range)

    def refuse_errors(self, modules: Collection[str], excused: Collection[Any]) -> None:
        """Raise the first error in these modules, but for those in the `excused` source ranges."""
        defined: dict[str, Any] = {}
        for member in self._modules():
            if (name := member.header.name.valueText) in modules:
                words = _COMMENT.sub(" ", str(member)).split() if name in defined else []
                if name in defined and words != _COMMENT.sub(" ", str(defined[name])).split():
                    raise self.error(member.header.name.location, f"module {name} is defined twice: remove one")
                defined[name] = member
        for found in self.compilation.getSemanticDiagnostics():
            if not _is_error(found):
                continue
            if found.code in _NO_SUCH_PARAMETER and any(str(word) in self._cells for word in found.args):
                continue
            if isinstance(symbol := found.symbol, ast.InstanceBodySymbol):
                owner = symbol.definition
            else:
                owner = None if symbol is None else symbol.declaringDefinition
            if (owner is None or owner.name in modules) and not any(_within(found.location, span) for span in excused):
                raise self.error(found.location, self._message(found))

    def _message(self, diagnostic: Any) -> str:
        return str(pyslang.DiagnosticEngine(self._sources).formatMessage(diagnostic))

    def _modules(self) -> list[Any]:
        root: Any = self._tree.root
        members = root.members if root.kind == syntax.SyntaxKind.CompilationUnit else [root]
        return [member for member in members if member.kind == syntax.SyntaxKind.ModuleDeclaration]

    def _parse(self, source: str) -> None:
        preprocessor = parsing.PreprocessorOptions()
        preprocessor.predefines = ["SYNTHESIS=1"]
        preprocessor.ignoreDirectives = _IDLE_DIRECTIVES
        preprocessor.additionalIncludePaths = [Path.cwd()]
        options = pyslang.Bag([preprocessor])
        failures = []
        for keywords in _KEYWORDS:
            self._sources = pyslang.SourceManager()
            name = str(self.path.absolute()).encode(errors="replace").decode()
            buffer = self._sources.assignText(name, f'`begin_keywords "{keywords}" {source}\n`end_keywords\n')
            self._tree = syntax.SyntaxTree.fromBuffer(buffer, self._sources, options)
            errors = [found for found in self._tree.diagnostics if _is_error(found)]
            if not errors:
                return
            lines = [self._sources.getLineNumber(self._sources.getFullyExpandedLoc(e.location)) for e in errors]
            first = errors[lines.index(min(lines))]
            hint = "; is the file truncated?" if _is_cut(source) else ""
            failures.append((min(lines), self.error(first.location, f"syntax error: {self._message(first)}{hint}")))
        raise max(failures, key=lambda failure: failure[0])[1]  # the dialect that got further is the file's

    def _compile(self, top: str | None, *more: Any) -> None:
        names = list(dict.fromkeys(member.header.name.valueText for member in self._modules()))
        if not names:
            raise InputError(f"{self.path} has no module: it is truncated, or not Verilog")
        options = ast.CompilationOptions()
        options.flags, options.errorLimit = _FLAGS, 0
        options.maxInstanceDepth = limits.MAX_NESTING + 2  # the top and a cell's stub count too
        if top is not None:
            written = top.strip().removeprefix("\\").encode(errors="surrogateescape")
            self._top_name = disguised(written).decode()  # slang keeps a view into it
            if self._top_name not in names:
                raise InputError(f"{self.path} has no module {top}: give --top one of {undisguised(some(names, 5))}")
            options.topModules = {self._top_name}
        self.compilation = ast.Compilation(pyslang.Bag([options]))
        for tree in (self._tree, *more):
            self.compilation.addSyntaxTree(tree)
        if top is not None and not self.compilation.getRoot().topInstances:
            raise InputError(f"{self.path}: module {top} has a parameter with no value, so it cannot be the top")

    def _choose(self, tops: list[Any]) -> str:
        """Unused stubs and models of library cells are no rivals of the design."""
        rank = {top.name: (top.name not in self._cells, any(isinstance(m, _HOLDERS) for m in top.body)) for top in tops}
        order = dict.fromkeys(member.header.name.valueText for member in self._modules())
        best = [name for name in order if name in rank and rank[name] == max(rank.values())]
        if len(best) != 1:
            found = f"several top modules ({some(best, 5)}): choose one with --top" if best else "no top module"
            raise InputError(f"{self.path} has {undisguised(found)}")
        return str(best[0])


def database_name(name: str) -> str:
    """A Verilog identifier as OpenDB has it, where brackets and slashes that are part of a name are escaped."""
    return name if name.isidentifier() else _SPECIAL.sub(r"\\\g<0>", undisguised(name))


def indices_of(span: Any) -> range:
    """From left to right."""
    step = 1 if span.left < span.right else -1
    return range(span.left, span.right + step, step)


def quoted(node: Any) -> str:
    """The start of a piece of syntax, on one line."""
    words = " ".join(_COMMENT.sub(" ", str(node)).split())
    return f"`{words if len(words) <= _QUOTED else words[: _QUOTED - 3] + '...'}`"


def _is_error(diagnostic: Any) -> bool:
    return diagnostic.code in _GRAVE or (diagnostic.isError() and diagnostic.code not in _HARMLESS)


def _is_cut(source: str) -> bool:
    """Whether code follows the last `endmodule`."""
    return bool(re.sub(r"`.*", "", _COMMENT.sub("", source).rpartition("endmodule")[2]).strip(" \t\n;"))


def _within(location: Any, span: Any) -> bool:
    return bool(location.buffer == span.start.buffer and span.start.offset <= location.offset <= span.end.offset)


def _source_text(path: Path) -> str:
    content = b"".join(text.plain_bytes(path))
    if b"\0" in content:
        raise InputError(f"{path} is not text: it is damaged, or not Verilog")
    if b"translate_off" in content:
        content = _SKIPPED.sub(lambda match: b" " + b"\n" * match[1].count(b"\n") if match[1] else match[0], content)
    if not content.isascii():
        content = _ESCAPED.sub(lambda name: disguised(name[0]), content)
    return content.decode(errors="replace")
