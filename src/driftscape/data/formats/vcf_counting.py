"""Allele counts from the records of a VCF: which field to count, and which calls to leave out."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from driftscape.data import limits
from driftscape.data.building import make_chunk
from driftscape.data.chunk import Chunk
from driftscape.data.files import InputFile
from driftscape.data.formats.likelihoods import SingleReads, explain_likelihoods
from driftscape.data.formats.shallow import DEEP, DEEP_FOR_EACH_COPY, ENOUGH, with_reads
from driftscape.data.formats.vcf_fields import COUNTERS, LIKELIHOODS, Cells, Counted, FieldError, total_reads, triples
from driftscape.errors import InputError, require_choice
from driftscape.words import counted

type Record = tuple[int, list[str]]
"""A line's number, and its nine fixed columns followed by the samples' cells as one text."""

_FILLED_IN = 0.02
"""One read cannot show a heterozygote. If more than this share of such calls are, the caller had other sources."""


class RecordError(InputError):
    """A record with a cell that cannot be counted."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"{problem} --skip-invalid leaves such records out.")
        self.problem = problem


class RecordBatch:
    """Records that are parsed together. ``place`` names the file, and what its numbers count."""

    def __init__(self, records: list[Record], samples: list[str], place: str) -> None:
        self.records, self.samples, self.place = records, samples, place
        columns = [fields for _, fields in records]
        self.cells = Cells([fields[8] for fields in columns], [fields[9] for fields in columns], len(samples))
        self.alleles = [[ref, *alt.split(",")] for _, _, _, ref, alt, *_ in columns]
        self.n_alleles = np.array([len(names) for names in self.alleles])
        self.first_rows = np.cumsum(self.n_alleles) - self.n_alleles
        line = records[self.n_alleles.argmax()][0]
        limits.require_at_most(self.n_alleles.max(), limits.MAX_ALLELES, "alleles", f"{place} {line:,}")

    def has(self, field: str) -> bool:
        """Whether any record has the field."""
        return bool((self.cells.positions(field) >= 0).any())

    def count(self, field: str, among: np.ndarray | None = None) -> Counted:
        """The counts, shape (alleles, samples), and each cell's ploidy and reads, shape (records, samples).

        With ``among``, only those cells are counted, and one that cannot be is left empty.
        """
        codes, texts = self.cells.distinct(self.cells.positions(field), among)
        listed = self.n_alleles - [names[1] == "." for names in self.alleles]
        counts = np.zeros((self.n_alleles.sum(), len(self.samples)), {"DS": float, "AD": np.int32}.get(field, np.int16))
        ploidy, reads = np.zeros((2, *codes.shape), np.int16)
        for n_alleles in np.unique(listed).tolist():
            rows = np.flatnonzero(listed == n_alleles)
            own, own_texts = codes, texts
            if len(rows) < len(codes):
                own = codes[rows]
                used = np.bincount(own.ravel(), minlength=len(texts))
                own_texts = [text if times else "" for text, times in zip(texts, used, strict=True)]
            try:
                table, ploidies, depths = COUNTERS[field](own_texts, n_alleles)
            except FieldError as error:
                if among is not None:
                    continue
                row, sample = np.argwhere(own == texts.index(error.text))[0]
                raise RecordError(
                    f'{self.place} {self.records[rows[row]][0]:,}: {field} "{error.text[:40]}" '
                    f'of sample "{self.samples[sample]}" {error.problem}.'
                ) from None
            ploidy[rows] = ploidies.take(own)
            if depths is not None:
                reads[rows] = depths.take(own)
            for allele, copies in enumerate(table.T):
                counts[self.first_rows[rows] + allele] = copies.take(own)
        return Counted(counts, ploidy, reads)

    def by_record(self, values: np.ndarray) -> np.ndarray:
        """Sum values of shape (alleles, samples) within cells, to shape (records, samples)."""
        return np.add.reduceat(values, self.first_rows, dtype=np.int32)

    def by_allele(self, values: np.ndarray) -> np.ndarray:
        """Repeat each cell's value for its alleles."""
        return values.repeat(self.n_alleles, axis=0)

    def chunk(self, counts: np.ndarray) -> Chunk:
        """The counts under the names of their loci, contigs and alleles."""
        columns = [fields for _, fields in self.records]
        loci = [f"{contig}:{position}" if name == "." else name for contig, position, name, *_ in columns]
        return make_chunk(counts, loci, ["" if fields[0] == "0" else fields[0] for fields in columns], self.alleles)


def choose_field(first: RecordBatch, file: InputFile) -> str:
    """The field to count, going by the options and the first records."""
    request = file.request
    if request.vcf_field is not None:
        require_choice("--vcf-field", str(request.vcf_field).upper(), tuple(COUNTERS))
        return request.vcf_field.upper()
    if request.reads or request.has_pool_sizes:
        return "AD"
    return next(filter(first.has, COUNTERS), "GT")


class Counting:
    """Turns batches into chunks, keeping count of what the user should hear about."""

    def __init__(self, file: InputFile, first: RecordBatch) -> None:
        request = file.request
        self.file, self.samples, self.field = file, first.samples, choose_field(first, file)
        self.ploidy = np.zeros(len(self.samples), np.int64)
        self.tally: Counter[str] = Counter()
        self.least_depth = 1 if request.min_depth is None else request.min_depth
        self.single_reads, self.invalid = SingleReads(), ""
        as_written = request.vcf_field is not None or request.min_depth == 0 or request.ploidy == 1
        has_reads = any(map(first.has, ("DP", "AD", *LIKELIHOODS)))
        self.with_reads = self.field in LIKELIHOODS or (self.field == "GT" and has_reads and not as_written)

    def chunks(self, batch: RecordBatch) -> list[Chunk]:
        """Count one batch. If invalid records are to be skipped, a batch with any is halved until they stand alone."""
        try:
            return [self._chunk(batch)]
        except RecordError as error:
            if not self.file.request.skip_invalid:
                raise
            self.invalid = self.invalid or error.problem
        if not (half := len(batch.records) // 2):
            self.tally["invalid"] += 1
            return []
        parts = (RecordBatch(part, batch.samples, batch.place) for part in (batch.records[:half], batch.records[half:]))
        return [chunk for part in parts for chunk in self.chunks(part)]

    def _chunk(self, batch: RecordBatch) -> Chunk:
        counts, ploidy, _ = batch.count(self.field)
        chunk, cells = batch.chunk(counts), batch.cells
        typed = chunk.sizes > 0
        self.ploidy = np.maximum(self.ploidy, (ploidy * typed).max(axis=0))
        positions = np.where(cells.positions("DP") >= 0, cells.positions("DP"), cells.positions("AD"))
        depths = cells.values(cells.positions("AD") if self.field == "AD" else positions, total_reads)
        left_out = self._left_out(cells, typed, depths)
        if left_out.any():
            counts[batch.by_allele(left_out)] = 0
            typed &= ~left_out
        self.tally.update(
            records=len(typed),
            without=int((cells.positions(self.field) < 0).sum()),
            with_depth=int((positions >= 0).sum()),
            typed=int(typed.sum()),
            partial=int((typed & (chunk.sizes < ploidy)).sum()),
        )
        if not self.with_reads:
            return replace(chunk, counts=counts)  # Without the sizes that it remembers.
        whole = typed & (chunk.sizes == ploidy)
        return with_reads(chunk, self._reads(batch, counts, ploidy * whole, depths))

    def _left_out(self, cells: Cells, typed: np.ndarray, depths: np.ndarray) -> np.ndarray:
        shallow = typed & (depths >= 0) & (depths < self.least_depth)
        failed = typed & ~shallow & cells.values(cells.positions("FT"), lambda text: text not in ("", ".", "PASS"))
        self.tally.update(shallow=int(shallow.sum()), failed=int(failed.sum()))
        return shallow if self.file.request.keep_failed else shallow | failed

    def _reads(self, batch: RecordBatch, counts: np.ndarray, ploidy: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The reads behind each call. Where a diploid has few, what they show replaces its call in ``counts``.

        A caller may lean on other samples there, and call an allele that no read shows.
        """
        unsettled = (ploidy == 2) & (depths < DEEP)
        few = (depths > 0) & (unsettled | (ploidy > 2) & (depths < DEEP_FOR_EACH_COPY * ploidy))
        reads = np.where(few, depths, ENOUGH)
        for field in filter(batch.has, LIKELIHOODS if self.field == "GT" else [self.field]):
            shown, ploidies, implied = batch.count(field, unsettled)
            assert implied is not None
            settled = ploidies == 2
            np.copyto(counts, shown, where=batch.by_allele(settled))
            self.tally["shallow"] += int((settled & (batch.by_record(shown) == 0)).sum())
            reads, unsettled = np.where(settled & (depths <= 0), implied, reads), unsettled & ~settled
            # Likelihoods that leave a copy open, though there are several reads, are worth one.
            reads[settled & (implied == 1)] = 1
            self.tally["single"] += int((single := settled & (implied == 1)).sum())
            with suppress(FieldError):
                self.single_reads.add(triples(batch.cells, field, single & (depths <= 1)))
        if batch.has("AD") and unsettled.any():
            shown = batch.count("AD", unsettled).counts
            alleles, total = batch.by_record(shown > 0), batch.by_record(shown)
            settled = (alleles > 0) & (alleles <= 2) & (total < DEEP)
            np.copyto(counts, (shown > 0) * batch.by_allele(3 - alleles), where=batch.by_allele(settled))
            reads, unsettled = np.where(settled, total, reads), unsettled & ~settled
        if (alone := unsettled & (reads == 1)).any():
            mixed = batch.by_record(counts > 0) > 1
            self.tally.update(alone=int(alone.sum()), filled_in=int((alone & mixed).sum()))
            reads[alone & mixed] = ENOUGH
        return reads

    @property
    def filled_in(self) -> bool:
        """Whether the calls rest on more than their reads, and the file does not say what those showed."""
        return self.tally["filled_in"] > max(10, _FILLED_IN * self.tally["alone"])

    def report(self, failed_records: int) -> None:
        """Say what was counted and what was left out."""
        name, request, tally = self.file.name, self.file.request, self.tally
        if tally["invalid"]:
            if not tally["records"]:
                raise InputError(f"{self.invalid} No record is valid.")
            request.note(f"Left out {counted(tally['invalid'], 'invalid record')}. The first is in {self.invalid}")
        if tally["without"] == tally["records"]:
            cure = "Pools need read depths." if self.field == "AD" else "GT, PL, GL, DS and AD are the ones read."
            raise InputError(f"{name} has no {self.field} field. {cure}")
        if tally["without"]:
            request.note(f"{name}: took {counted(tally['without'], 'record')} without {self.field} as missing.")
        self._report_left_out(failed_records)
        if self.field == "AD":
            request.note(f"{name}: counted reads (AD), not genotypes.")
        elif self.field == "DS":
            request.note(f"{name}: counted dosages (DS) of diploids.")
        elif self.field in LIKELIHOODS:
            cells = tally["records"] * len(self.samples)
            explain_likelihoods(self.file, cells, cells - tally["typed"], tally["single"])
        elif tally["partial"]:
            half = counted(tally["partial"], "half-missing call")
            request.note(f"{name}: in {half} such as 0/. the known copies were counted.")
        if self.filled_in:
            request.warn(
                f"{name} calls heterozygotes from one read, so the calls were imputed or lean on other samples, and "
                "were counted as written. Shallow samples may look admixed. A file with PL or AD avoids that."
            )

    def _report_left_out(self, failed_records: int) -> None:
        name, request, tally = self.file.name, self.file.request, self.tally
        if tally["shallow"]:
            reads = "no reads" if self.least_depth == 1 else f"fewer than {self.least_depth:,} reads"
            sentence = f"{name}: took {counted(tally['shallow'], 'call')} with {reads} as missing."
            if request.min_depth is None:
                sentence += " If they were imputed, --min-depth 0 keeps them."
            if not tally["typed"]:
                raise InputError(f"{sentence} No call is left.")
            request.note(sentence)
        if request.min_depth and not tally["with_depth"]:
            request.warn(f"--min-depth has no effect, since {name} has neither DP nor AD.")
        for number, failed in (
            (failed_records, f"{counted(failed_records, 'record')} that failed a FILTER"),
            (tally["failed"], f"{counted(tally['failed'], 'call')} that failed the sample's own filter (FT)"),
        ):
            if number and request.keep_failed:
                request.note(f"{name}: kept {failed}.")
            elif number:
                request.note(f"{name}: left out {failed}. --keep-failed keeps them.")
