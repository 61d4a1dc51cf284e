"""Time and memory of the readers, at a usual size and at ten times as many loci.

    python benchmarks/reading.py [--scale 0.1] [FORMAT ...]

Each file is simulated in a temporary folder and read in a fresh process. "read" is the processor time of
``driftscape.read``, "pass" that of streaming the counts once more, and memory is the peak above that of
the imports. Growth near 10 is linear; near 1, constant. Memory is not measured on Windows.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

BLOCK = 500
"""Loci simulated; longer files repeat them under new names."""


def genotypes(samples: int) -> np.ndarray:
    """Dosages of shape (BLOCK, samples), with 3 for the 5% that are missing."""
    rng = np.random.default_rng(0)
    dosages = rng.binomial(2, rng.uniform(0.05, 0.95, (BLOCK, 1)), (BLOCK, samples))
    return np.where(rng.random(dosages.shape) < 0.05, 3, dosages)


def coded(samples: int, codes: list[str], separator: str) -> list[str]:
    return [separator.join(row) for row in np.array(codes)[genotypes(samples)]]


def write_lines(path: Path, *parts) -> Path:
    with gzip.open(path, "wt", compresslevel=1) if path.suffix == ".gz" else path.open("w") as file:
        for lines in parts:
            file.writelines(line + "\n" for line in lines)
    return path


def write_bed(folder: Path, samples: int, loci: int) -> Path:
    write_lines(folder / "data.fam", (f"s{n} s{n} 0 0 0 -9" for n in range(samples)))
    write_lines(folder / "data.bim", (f"{1 + 20 * n // loci} rs{n} 0 {n} A C" for n in range(loci)))
    codes = np.array([0, 2, 3, 1])[genotypes(samples)].reshape(BLOCK, -1, 4)
    block = (codes << [0, 2, 4, 6]).sum(axis=2).astype(np.uint8).tobytes()
    (folder / "data.bed").write_bytes(b"\x6c\x1b\x01" + block * (loci // BLOCK))
    return folder / "data.bed"


def write_vcf(folder: Path, samples: int, loci: int, full: bool = False) -> Path:
    calls = ["0/0", "0/1", "1/1", "./."]
    if full:
        calls = ["0/0:14,0:14:42:0,42,480", "0/1:7,9:16:99:251,0,204", "1/1:0,11:11:33:402,33,0", "./.:0,0:0"]
    rows, keys = coded(samples, calls, "\t"), "GT:AD:DP:GQ:PL" if full else "GT"
    columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    header = ["##fileformat=VCFv4.2", "\t".join(columns + [f"s{n}" for n in range(samples)])]
    records = (f"1\t{n + 1}\t.\tA\tC\t.\tPASS\t.\t{keys}\t{rows[n % BLOCK]}" for n in range(loci))
    return write_lines(folder / ("data.vcf.gz" if full else "data.vcf"), header, records)


def individuals(samples: int, loci: int, codes: list[str], separator: str) -> list[str]:
    return [separator.join([*row] * (loci // BLOCK)) for row in np.array(codes)[genotypes(samples).T].tolist()]


def write_genepop(folder: Path, samples: int, loci: int) -> Path:
    rows = individuals(samples, loci, ["0101", "0102", "0202", "0000"], " ")
    header = ["Title", *(f"rs{n}" for n in range(loci)), "Pop"]
    return write_lines(folder / "data.txt", header, (f"s{n}, {row}" for n, row in enumerate(rows)))


def write_structure(folder: Path, samples: int, loci: int) -> Path:
    rows = individuals(samples, loci, ["1 1", "1 2", "2 2", "-9 -9"], " ")
    header = [" ".join(f"rs{n}" for n in range(loci))]
    return write_lines(folder / "data.txt", header, (f"s{n} 1 {row}" for n, row in enumerate(rows)))


def write_dosages(folder: Path, samples: int, loci: int) -> Path:
    rows = individuals(samples, loci, ["0", "1", "2", "NA"], ",")
    header = ["sample," + ",".join(f"rs{n}" for n in range(loci))]
    return write_lines(folder / "data.csv", header, (f"s{n},{row}" for n, row in enumerate(rows)))


def write_counts(folder: Path, samples: int, loci: int) -> Path:
    cells = np.array(["0,2", "1,2", "2,2", "0,0"])[genotypes(samples)].tolist()
    rows = (f"s{s},rs{n},{cells[n % BLOCK][s]}" for s in range(samples) for n in range(loci))
    return write_lines(folder / "data.csv", ["sample,locus,count,size"], rows)


def write_sync(folder: Path, samples: int, loci: int) -> Path:
    rows = coded(samples, ["40:0:0:0:0:0", "22:0:19:0:0:0", "0:0:37:0:1:0", "0:0:0:0:0:0"], "\t")
    return write_lines(folder / "data.txt", (f"2L\t{n + 1}\tA\t{rows[n % BLOCK]}" for n in range(loci)))


# The writer, the samples and the usual number of loci.
FORMATS = {
    "bed": (write_bed, 500, 100_000),
    "vcf": (write_vcf, 500, 10_000),
    "vcf.gz-5-fields": (lambda *size: write_vcf(*size, full=True), 500, 10_000),
    "genepop": (write_genepop, 200, 5_000),
    "structure": (write_structure, 200, 5_000),
    "dosages": (write_dosages, 200, 5_000),
    "counts": (write_counts, 40, 5_000),
    "sync": (write_sync, 20, 20_000),
}


def peak_megabytes() -> float:
    if sys.platform == "win32":
        return float("nan")
    if sys.platform == "linux":  # There, getrusage starts from the peak of the parent process.
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(path: str) -> None:
    from driftscape.io.reading import read

    before, start = peak_megabytes(), time.process_time()
    data = read(path)
    middle = time.process_time()
    loci = sum(len(chunk.sizes) for chunk in data.chunks())
    print(json.dumps([loci, middle - start, time.process_time() - middle, peak_megabytes() - before]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of loci")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    print(f"{'format':<16}{'samples':>8}{'loci':>11}{'read s':>8}{'pass s':>8}{'MB':>7}  growth")
    for name in arguments.formats or FORMATS:
        write, samples, usual = FORMATS[name]
        usual = BLOCK * max(1, round(usual * arguments.scale / BLOCK))
        smaller = None
        for loci in (usual, 10 * usual):
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, __file__, "--measure", str(write(Path(folder), samples, loci))]
                found, seconds, again, memory = json.loads(subprocess.check_output(command))
            assert found == loci
            growth = f"  time x{seconds / smaller[0]:.1f}, memory x{memory / smaller[1]:.1f}" if smaller else ""
            print(
                f"{name:<16}{samples:>8}{loci:>11,}{seconds:>8.1f}{again:>8.1f}{memory:>7.0f}{growth}",
                flush=True,
            )
            smaller = (seconds, max(memory, 1))


if __name__ == "__main__":
    main()
