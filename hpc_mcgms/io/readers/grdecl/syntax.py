"""Cut a deck, and the files that it includes, into statements."""

import re
from collections.abc import Iterator
from pathlib import Path

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.grdecl import egrid, keywords, roff
from hpc_mcgms.io.readers.grdecl.statements import Record, Statement
from hpc_mcgms.io.readers.text import read_text

BINARY_READERS = {
    **dict.fromkeys(egrid.GRID_SUFFIXES, egrid.read_egrid),
    **dict.fromkeys(egrid.INIT_SUFFIXES, egrid.read_init),
    **dict.fromkeys(roff.SUFFIXES, roff.read_roff),
}
"""By extension, the files that are no text decks."""

_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|--[^\n]*""")
_LINE = re.compile(r"^[^\S\n]*([A-Za-z][\w+-]*)([^\n]*)", re.MULTILINE)
_DATA_ON_LINE = re.compile(r"""\s*[-+.]?[\d*'"]|.*/""")
_ARRAY_END = re.compile(r"/|\n[^\S\n]*[A-Za-z]|\Z")
_ITEM = re.compile(r"""[\s,]*(?:'([^'\n]*)'|"([^"\n]*)"|(/)[^\n]*|([^\s/,]+))""")
_REPEAT = re.compile(r"(\d{0,2})\*(.*)")
_DECIMAL_COMMA = re.compile(r"(?<![\d,.])\d+,\d+(?![\d,.])")
_ALIAS = re.compile(r"\$([\w-]+)")
# OPM reads a deck as Eclipse 100 does, so it reads what follows SKIP300.
_SKIP = re.compile(r"^[^\S\n]*(SKIP|SKIP100|SKIP300|ENDSKIP)(?!\S)[^\n]*", re.MULTILINE | re.I)


def read_statements(path: Path, caveats: list[str]) -> list[Statement]:
    """The statements in order, with those of included files in place.

    Args:
        path: The deck.
        caveats: Gains what the user must be warned of.
    """
    if reader := BINARY_READERS.get(path.suffix.lower()):
        return list(reader(path))
    statements = list(_Reader(path, caveats).statements(path, 0))
    if any(statement.keyword == "GRID" for statement in statements):
        return statements
    return [s._replace(section="GRID") if s.section == "RUNSPEC" else s for s in statements]


class _Reader:
    """The state that passes from a file to those that it includes, and back."""

    def __init__(self, root: Path, caveats: list[str]) -> None:
        self._root, self._caveats = root, caveats
        self._section = "RUNSPEC"
        self._aliases: dict[str, str] = {}
        self._files = self._characters = 0
        self._ended = self._skipping = False

    def statements(self, path: Path, depth: int) -> Iterator[Statement]:
        whole = read_text(path).replace(f"\n{keywords.OWN_MARK}", "\n")
        whole = _COMMENT.sub(r"\1", whole.replace(keywords.OWN_HEADING, "UPSCALED --"))
        self._files += 1
        self._characters += len(whole)
        text, ends_skipping = _without_skipped(whole, skipping=False)
        at = counted = 0
        line = 1
        expects_keyword = True
        while found := _LINE.search(text, at):
            line += text.count("\n", counted, found.start())
            counted = found.start()
            place = f"{path}, line {line}"
            if expects_keyword:
                self._note_stray(text[at : found.start()], f"{place}: the text before {found[1]}")
            keyword = keywords.canonical(found[1])
            if not self._is_keyword(keyword, found[2], expects_keyword):
                at = found.end()
                continue
            if keyword in ("END", "ENDINC"):
                self._ended = keyword == "END"
                return
            if keyword in keywords.SECTIONS:
                self._section = keyword
            statement, at = self._body(Statement(keyword, self._section, place, []), text, found)
            expects_keyword = _is_complete(statement)
            if keyword == "PATHS":
                self._add_aliases(statement)
            elif keyword in ("GDFILE", "IMPORT"):
                reader = egrid.read_egrid if keyword == "GDFILE" else egrid.read_import
                for each in reader(self._included(statement, path, depth)):
                    yield each._replace(section=self._section)
            elif keyword != "INCLUDE":
                yield statement
            else:
                yield from self.statements(self._included(statement, path, depth), depth + 1)
                if self._ended:
                    return
                if self._skipping:
                    rest, ends_skipping = _without_skipped(whole[at:], skipping=True)
                    text, self._skipping = text[:at] + rest, False
        if expects_keyword:
            self._note_stray(text[at:], f"{path}: the text after the last keyword")
        self._skipping = ends_skipping

    def _is_keyword(self, word: str, rest: str, expected: bool) -> bool:
        """Tell a keyword from a record that starts with a name, such as that of a well."""
        if self._section in keywords.RUN_SECTIONS:
            return word == "INCLUDE" or not rest.strip()
        return expected or keywords.is_known(word) or "/" not in rest

    def _body(self, statement: Statement, text: str, found: re.Match) -> tuple[Statement, int]:
        """The statement with its data, and where those end."""
        keyword = statement.keyword
        if keyword == "TITLE":
            return statement, _after_title(text, found)
        if keyword == "PYINPUT":
            code_end = text.find("PYEND", found.end())
            return statement, len(text) if code_end < 0 else code_end + len("PYEND")
        if keyword in keywords.SECTIONS or keyword == "ENDBOX":
            return statement, found.end()
        shares_line = bool(_DATA_ON_LINE.match(found[2]))
        at = found.end(1) if shares_line else found.end()
        if keyword in keywords.LISTS or keyword in keywords.ONE_RECORD:
            if shares_line and keyword in keywords.OPERATIONS:
                self._caveats.append(
                    f"{statement.title} has a record on its own line. It is applied, though a "
                    "simulator passes it over; start it on the next line."
                )
            records, at = _records(statement, text, at)
            return statement._replace(records=records), at
        end = _ARRAY_END.search(text, at)
        assert end is not None
        if end[0] != "/":
            return statement._replace(text=text[at : end.start()]), end.start()
        line_end = text.find("\n", end.end())
        return statement._replace(text=text[at : end.end()]), max(line_end, 0) or len(text)

    def _note_stray(self, text: str, what: str) -> None:
        stray = re.search(r"^[^/\n]*\w.*", text, re.MULTILINE)
        if stray and self._section not in keywords.RUN_SECTIONS:
            self._caveats.append(
                f"{what}, '{stray[0].strip()[:40]}', belongs to no keyword and is not read. Look "
                "for a '/' that comes too early, or start a comment with '--'."
            )

    def _add_aliases(self, statement: Statement) -> None:
        for record in statement.records:
            if len(record) != 2 or not all(record):
                raise InputError(f"{statement.title} needs a name and a folder, both in quotes.")
            self._aliases.setdefault(str(record[0]).strip(), str(record[1]).strip())

    def _included(self, statement: Statement, parent: Path, depth: int) -> Path:
        """The file that a keyword names: from the deck's folder, or else from its parent's."""
        too_many = depth >= limits.INCLUDE_DEPTH or self._files > limits.INCLUDES
        if too_many or self._characters > limits.FILE_BYTES:
            raise InputError(f"{statement.place}: too many includes. Does a file include itself?")
        name = "".join(item or "" for item in statement.records[0][:1])
        name = _ALIAS.sub(lambda alias: self._aliases.get(alias[1], alias[0]), name)
        name = name.replace("\\", "/").strip()
        folders = (self._root.resolve().parent, self._root.parent, parent.parent)
        endings = ["", ".EGRID", ".FEGRID", ".egrid"] if statement.keyword == "GDFILE" else [""]
        paths = (folder / (name + ending) for folder in folders for ending in endings)
        try:
            return next(path for path in paths if path.is_file())
        except (StopIteration, OSError):
            pass
        if alias := _ALIAS.search(name):
            raise InputError(f"{statement.title} uses {alias[0]}. Define it before, under PATHS.")
        raise InputError(
            f"{statement.title}: the file {self._root.parent / name} does not exist. Give its "
            "name in quotes and in the right letter case, relative to the deck's folder."
        )


def _is_complete(statement: Statement) -> bool:
    """Whether a keyword must come next. Others may have further records, which are not needed."""
    keyword = statement.keyword
    is_array = keyword in keywords.GRID_ARRAYS or keyword in keywords.GEOMETRY
    return is_array or keyword in keywords.LISTS or keyword in keywords.ONE_RECORD


def _without_skipped(text: str, *, skipping: bool) -> tuple[str, bool]:
    """The text with blanks from each SKIP to its ENDSKIP, and whether the last has no end."""
    parts, at = [], 0
    for mark in _SKIP.finditer(text):
        before = text[at : mark.start()]
        parts += [_blanked(before) if skipping else before, _blanked(mark[0])]
        word, at = mark[1].upper(), mark.end()
        if word != "SKIP300":
            skipping = word != "ENDSKIP"
    parts.append(_blanked(text[at:]) if skipping else text[at:])
    return "".join(parts), skipping


def _blanked(text: str) -> str:
    """Blanks that keep the numbers of lines and the places of what follows."""
    lines = text.count("\n")
    return "\n" * lines + " " * (len(text) - lines)


def _after_title(text: str, found: re.Match) -> int:
    """Where a title ends. It is the next line, unless it is on the keyword's own or is missing."""
    following = re.compile(r"\s*(\S[^\n]*)").match(text, found.end())
    if following is None:
        return found.end()
    is_next = not found[2].strip() and following[0].count("\n") == 1
    if not is_next and keywords.is_known(keywords.canonical(following[1])):
        return found.end()
    return following.end()


def _records(statement: Statement, text: str, at: int) -> tuple[list[Record], int]:
    """One record, or all up to an empty one; and where they end."""
    records: list[Record] = []
    record: Record = []
    while item := _ITEM.match(text, at):
        at = item.end()
        single, double, slash, bare = item.groups()
        if bare and statement.keyword in keywords.OPERATIONS:
            _refuse_decimal_comma(statement, text, item.start(4))
        if not slash:
            repeat = _REPEAT.fullmatch(bare or "")
            word = single or double or bare
            record += [repeat[2] or None] * int(repeat[1] or 1) if repeat else [word]
        elif statement.keyword in keywords.ONE_RECORD:
            return [record], at
        elif not record:
            return records, at
        else:
            records.append(record)
            record = []
    raise InputError(
        f"{statement.title} does not end. Close each record, and the list of them, with '/'."
    )


def _refuse_decimal_comma(statement: Statement, text: str, at: int) -> None:
    if number := _DECIMAL_COMMA.match(text, at):
        raise InputError(
            f"{statement.title} holds '{number[0]}', which may be one number or two. Use a "
            "decimal point, and blanks between items."
        )
