"""Sound files of kinds that are not read, so that each is called by its name and not damaged."""

import re

from driftscape.data.files import InputFile
from driftscape.errors import InputError

_CALL_FIRST = "Call genotypes or likelihoods first, with bcftools or ANGSD."
_CONVERT = "Convert it to GENEPOP or VCF, for instance with PGDSpider."
_TO_BED = "Convert it with plink2 --make-bed."
_UNPACK = "Unpack it, and name the file inside."
_SAVE = "Save the data as CSV or VCF."

# How the file starts, what it is, and the cure.
_KINDS: list[tuple[bytes, str, str]] = [
    (rb"BAM\x01|CRAM[\x01-\x04]|@(?:HD|SQ)\t", "aligned reads (BAM, CRAM or SAM)", _CALL_FIRST),
    (rb"@\S.*\r?\n[ACGTN]+\r?\n\+", "raw reads (FASTQ)", _CALL_FIRST),
    (rb">.*\r?\n[A-Za-z?*-]{4,}\r?\n", "sequences (FASTA)", "Make a VCF of the variable sites, with snp-sites -v."),
    (rb"(?i:\s*#NEXUS)", "NEXUS data", _CONVERT),
    (rb"\s*\d+[ \t]+\d+\s*\n\S+[ \t]+[ACGTRYSWKMNacgtn?-]{10,}", "sequences (PHYLIP)", _CONVERT),
    (rb"\s*\[loci\] *=", "BayeScan's input", "Give the file that it was made from."),
    (rb"\s*\[Header\]", "an Illumina final report", "Export PLINK files from GenomeStudio."),
    (rb"chromo\tposition\tmajor\tminor", "ANGSD's allele frequencies", "Give the Beagle file of -doGlf 2."),
    (rb"(?:#.*\n)*# ?(?:Batch ID\t)?Locus ID\tChr\tBP\t", "statistics of Stacks", "Give its VCF or its haplotypes."),
    (rb"(?s:.{16})bgen", "Oxford genotypes (BGEN)", _TO_BED),
    (rb"COREARRAYx0A", "a genomic data structure (GDS)", "Export a VCF with seqGDS2VCF, or bed with snpgdsGDS2BED."),
    (rb"TBI\x01|CSI\x01|BAI\x01", "an index", "Name the file that it belongs to."),
    (rb"\x89HDF\r\n|CDF[\x01\x02]", "HDF5 or netCDF data", _SAVE),
    (rb"PAR1\x15|ARROW1\0", "a Parquet or Arrow table", "In Python, read it with pandas and pass the DataFrame."),
    (rb"\x93NUMPY", "a NumPy array", "In Python, pass it to AlleleCounts.from_arrays."),
    (rb"SQLite format 3", "an SQLite database", _SAVE),
    (rb"%PDF-", "a PDF document", _SAVE),
    (rb"\x28\xb5\x2f\xfd", "data compressed with zstd", "Unpack it with zstd -d."),
    (rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar", "an archive", _UNPACK),
]
_BY_SUFFIX = {".tped": ("transposed PLINK text", _TO_BED), ".haps": ("Oxford haplotypes", _TO_BED)}


def refuse_unread(file: InputFile) -> None:
    """Stop at a file of a known kind that is not read."""
    kinds = [(kind, cure) for start, kind, cure in _KINDS if re.match(start, file.start)]
    if found := (kinds[0] if kinds else _BY_SUFFIX.get(file.plain_path.suffix.lower())):
        raise InputError(f"{file.name} holds {found[0]}, which driftscape does not read. {found[1]}")
