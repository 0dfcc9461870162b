"""Formats that are recognized only to be refused, with the way to bring their data in."""

from __future__ import annotations

import re
from pathlib import Path

from hpcparticles.errors import InputError

_LEADING_LINES = 12  # the patterns that start with the file look at no more
_MOST_KEYWORD_LINES = 400
_JUDGED_CHARACTERS = 400
_BY_ASE = "convert it to extended XYZ, as with `ase convert IN out.extxyz`"
_BY_MDANALYSIS = "read it with MDAnalysis, and pass the positions or save them as .npy"
_BY_MESHIO = "convert it to PLY, as with `meshio convert IN out.ply`"
_RAMSES = "a RAMSES output; read it with yt or pynbody, and pass the positions or save them as .npy"
_BINARY_DUMP = "a binary LAMMPS dump; convert it with the binary2txt of LAMMPS"
H5MD = "an H5MD file; read a frame of particles/NAME/position/value with h5py, and pass it or save it as .npy"
_BY_MAGIC = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or pack it with gzip, bzip2 or xz",
    b"\x89PNG": "a PNG image, not a particle file",
    b"\xff\xd8\xff": "a JPEG image, not a particle file",
    b"%PDF": "a PDF document, not a particle file",
    b"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    b"#ASDF": "an ASDF file; read it with asdf or abacusutils, and pass the positions or save them as .npy",
    b"ARROW1": "an Arrow file; read it with pandas.read_feather, and pass the positions or save them as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or another Office document; save the sheet as CSV",
    b"\xf8\xff\xff\xff\xff\xff\xff\xffDUMPATOM": _BINARY_DUMP,
    b"\xf6\xff\xff\xff\xff\xff\xff\xffDUMPCUSTOM": _BINARY_DUMP,
    b"LammpS RestartT": "a LAMMPS restart file; convert it with `lmp -restart2data IN out.data`",
    b"- of Ulm": f"an ASE trajectory; {_BY_ASE}",
    b"\x54\0\0\0CORD": f"a DCD trajectory; {_BY_MDANALYSIS}",
    b"\0\0\x07\xcb": f"an XTC trajectory; {_BY_MDANALYSIS}",
    b"\0\0\x07\xc9": f"a TRR trajectory; {_BY_MDANALYSIS}",
    b"CDF\x01": f"a NetCDF file; {_BY_MDANALYSIS}",
    b"CDF\x02": f"a NetCDF file; {_BY_MDANALYSIS}",
    b"LASF": "a LAS point cloud; read it with laspy, and pass the positions or save them as .npy",
    b"# vtk DataFile": f"a VTK file; {_BY_MESHIO}",
    b"%%MatrixMarket": "a Matrix Market file, not a particle file",
}
_BY_TEXT = {
    r"^(?:ATOM  |HETATM)[ \w]{5}.{19}[ \d-]{4}\.\d{3}|^CRYST1 +\d|\AHEADER    .*\n(?:TITLE|COMPND|REMARK|"
    r"OBSLTE) ": f"a PDB file; {_BY_ASE}",
    r"\A.*\n *\d+ *\n[ \d]{4}\d[ \w+-]{5}[ \w'*+-]{4}[\w'*+-][ \d]{4}\d *-?\d+\.\d+ "
    r"*-?\d+\.\d+": f"a GROMACS GRO file; {_BY_ASE}",
    r"\Ancpu +=.*\nndim +=": _RAMSES,
    r"^_(?:cell_length_a|atom_site)": f"a CIF file; {_BY_ASE}",
    r"\A(?:.*\n){7,8}\s*(?i:direct|cartesian)\b": f"a VASP POSCAR; {_BY_ASE}",
    r"^@<TRIPOS>|V[23]000 *$": f"a MOL2 or SDF file; {_BY_ASE}",
    r"^Number of particles *=|^ *PRIMCOORD|^ATOMIC_POSITIONS": f"a CFG, XSF or Quantum ESPRESSO file; {_BY_ASE}",
    r"\ALAMMPS \(\d|^(?:atom_style|pair_style) ": "a LAMMPS log or input script; give its dump or data file",
    r"^\$(?:MeshFormat|Nodes)\b": f"a Gmsh mesh; {_BY_MESHIO}",
    r"\A\s*(?:ST)?C?N?4?n?OFF\b": "an OFF mesh with normals or textures; save it as plain OFF or as PLY",
    # A count and perhaps a title, perhaps a box, and then an atom's number, name, coordinates and type.
    r"\A\s*\d+\b.*\n(?:(?: +[\d.]+){6} *\n)? *1 +[A-Za-z]\S*(?: +-?\d+\.\d+){3}(?: +\d+)+ *$": (
        f"a Tinker XYZ file or archive; {_BY_MDANALYSIS}"
    ),
    r"\A(?:\*.*\n)+ *\d+(?: +EXT)? *\n +1 +1 ": f"a CHARMM coordinate file; {_BY_MDANALYSIS}",
    r"\A.*\n *\d+(?: +[-+.\dE]+)? *\n(?:[ \d-]{4}\.\d{7}){6} *$": f"an Amber restart file; {_BY_MDANALYSIS}",
    r"\A.*\n *[012] +[0-7]\b.*\n(?:(?: *[-+.\deE]+){3} *\n){3}[A-Za-z]\S* +1\b": f"a DL_POLY file; {_BY_ASE}",
    r"^\$coord\b|^atom +[-\d].* [A-Z][a-z]?$|^%(?i:block positions_)": (
        f"a Turbomole, FHI-aims or CASTEP file; {_BY_ASE}"
    ),
    r"^MeshVersionFormatted|^\*(?i:node)\b|^NDIME=": f"a Medit, Abaqus or SU2 mesh; {_BY_MESHIO}",
    r"^\|.*\n\|(?:[ -]*(?:double|float|real|long|int|char|date)[ -]*\|)+ *$": (
        "an IPAC table; read it with astropy.table.Table.read, and pass the table or save it as ECSV"
    ),
    r"^FIELDS .*\nSIZE ": "a PCD point cloud; convert it to PLY, as with pcl_pcd2ply",
    r"\A\s*<[?!\w]": "XML or HTML; if it holds particles, save them as CSV",
    r"""\A\s*(?:\{\s*["']|\[\s*[\[{])""": "JSON; load it, and pass the positions or save them as CSV",
}


def refuse_foreign_bytes(head: bytes) -> None:
    for magic, verdict in _BY_MAGIC.items():
        if head.startswith(magic):
            raise InputError(f"it is {verdict}")
    # Every binary file of RAMSES starts with a Fortran record of one integer, and then has another.
    if head[:4] == head[8:12] == head[12:16] == head[20:24] in (b"\4\0\0\0", b"\0\0\0\4"):
        raise InputError(f"it seems to be part of {_RAMSES}")


def refuse_foreign_text(lines: list[str]) -> None:
    keyword_lines = [line for line in lines[_LEADING_LINES:] if line[:1] not in "-0123456789"][:_MOST_KEYWORD_LINES]
    text = "\n".join(line[:_JUDGED_CHARACTERS] for line in lines[:_LEADING_LINES] + keyword_lines)
    for pattern, verdict in _BY_TEXT.items():
        if re.search(pattern, text, re.MULTILINE):
            raise InputError(f"it is {verdict}")


def refuse_foreign_folder(folder: Path) -> None:
    if any(folder.glob("info_[0-9]*.txt")) or any(folder.glob("*_[0-9]*.out[0-9]*")):
        raise InputError(f"it is {_RAMSES}")
