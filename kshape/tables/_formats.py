"""A file's format, told by its first bytes and never by its name."""

import re

_SAS = rb"\0{12}\xc2\xea\x81"
_READABLE = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1|FEA1",
    # Before version 13: the release, the order of bytes, and the type of file.
    "Stata": rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40,200}SPSS PORT FILE|\xc1\xe2\xc3\xc9\xc9@",
    "SAS": _SAS + rb"\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[ABX][23]\n|[XB]\n[\0\x02\x03]\0\0|A\n[23]\n\d+\n",
    "Excel": rb"PK\x03\x04(?!.{26}mimetype)|\xd0\xcf\x11\xe0",
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:(?://|```)[^\n]*\s+)?(?:\{\s*"(?:[^"\\]|\\.)*"\s*:|\[\s*(?:\{\s*"|\[))',
}
_UNREADABLE = {
    "an OpenDocument file": rb"PK\x03\x04",
    "a SAS catalog of labels": _SAS + rb"\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\x01\x02]",
    "a SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Access database": rb"\0\x01\0\0Standard ",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "an ORC file": rb"ORC[\0-\x08\x0b-\x1f]|ORC\n[\0-\x08]",
    "an Avro file": rb"Obj\x01",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a web page or an XML document": rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml))",
    "a 7z, RAR, LZ4 or tar archive": rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|.{257}ustar[\0 ]",
    "a Git LFS pointer to a file that was not downloaded": rb"version \S+git-lfs",
}
WHAT_CAN_BE_READ = "CSV, TSV, JSON, Parquet, Feather, Excel, Stata, SPSS, SAS and R files can be read"


def format_of(start: bytes) -> str | None:
    """The format that a file's first bytes show, or None for delimited text.

    A format that is known and cannot be read is refused by name.
    """
    for name, pattern in (_READABLE | _UNREADABLE).items():
        if re.match(pattern, start[:4096], re.DOTALL):
            if name in _UNREADABLE:
                raise ValueError(f"the file is {name}, and not a table that kshape reads: {WHAT_CAN_BE_READ}")
            return name
    return None
