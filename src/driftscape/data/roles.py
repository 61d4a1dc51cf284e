"""What a column means, going by its heading."""

import re
from collections.abc import Iterable, Mapping, Sequence

from driftscape.errors import InputError
from driftscape.words import listing

# Earlier synonyms win when a table has several.
_SYNONYMS = {
    "sample": "sample sampleid samplename sampleno samplecode samples individual individualid individuals "
    "ind indid indiv iid id name specimen specimenid isolate accession label",
    "population": "population pop populationid popid populationname popname pops deme colony",
    "longitude": "longitude lon long lng",
    "latitude": "latitude lat",
    "lat_lon": "latlon latlong latlng latitudelongitude",
    "lon_lat": "lonlat longlat lnglat longitudelatitude",
    "x": "x easting xcoord xcoordinate coordx pointx",
    "y": "y northing ycoord ycoordinate coordy pointy",
    "zone": "utmzone zoneutm zone gridzone",
    "time": "time generation generations generationsago generationsbp",
    "date": "date samplingdate collectiondate sampledate datecollected eventdate",
    "year": "year samplingyear collectionyear sampleyear yr",
    "ploidy": "ploidy",
    "pool_size": "poolsize haploidpoolsize",
    "locus": "locus loci locusid locusname marker markerid markername snp snpid rs rsid variant variantid",
    "allele": "allele",
    "contig": "contig block chromosome chrom chr scaffold linkagegroup",
    "position": "pos position",
    "count": "count counts allelecount altcount altreads ac",
    "other_count": "othercount refcount refreads",
    "frequency": "frequency freq allelefrequency af",
    "size": "size sizes samplesize genecopies copies total an nchrobs n",
    "depth": "depth coverage readdepth dp",
}
SYNONYMS = {role: words.split() for role, words in _SYNONYMS.items()}
COORDINATES = ("longitude", "latitude", "x", "y")
PLACE_ROLES = (*COORDINATES, "lat_lon", "lon_lat")
TIME_ROLES = ("time", "date", "year")
SAMPLE_ROLES = ("population", *PLACE_ROLES, *TIME_ROLES, "ploidy", "pool_size")
_ROLE_OF = {word: role for role, words in SYNONYMS.items() for word in words}

_ANGLE = r"(?:gps|site|sample|pop|mean|dec|decimal)?(?:{})(?:dec|decimal|deg|degrees|dd|dms|wgs84|[nsew])?"
_UTM = r"utm(?:\d\d?[a-z]??)?"
_PATTERNS = {
    role: re.compile(pattern)
    for role, pattern in {
        "longitude": _ANGLE.format("longitude|long|lon"),
        "latitude": _ANGLE.format("latitude|lat"),
        "x": rf"(?:{_UTM}(?:x|e|east|eastings?)|(?:x|e|east|eastings?){_UTM}|eastings?)m?",
        "y": rf"(?:{_UTM}(?:y|n|north|northings?)|(?:y|n|north|northings?){_UTM}|northings?)m?",
        "date": r"(?:mean|median|cal|calibrated)?(?:(?:date|age|time|years?|yrs?|y|cal)(?:mean|median)?(?:in)?)+"
        r"(?:bp|bce?|ago|beforepresent|kya?|ka)(?:inyears.*)?|kya",
    }.items()
}

BACKWARDS = {"bp", "bc", "bce", "calbp", "calbc", "calbce", "ybp", "ago", "before", "ka", "kya", "kyr"}
"""Words in a heading which say that its times count back."""
YEARS_IN = {
    **dict.fromkeys(("day", "days"), 1 / 365.25),
    **dict.fromkeys(("week", "weeks"), 7 / 365.25),
    **dict.fromkeys(("month", "months"), 1 / 12),
    **dict.fromkeys(("year", "years", "yr", "yrs", "ybp"), 1.0),
    **dict.fromkeys(("ka", "kya", "ky", "kyr", "thousand", "thousands"), 1000.0),
}
_OF_ANGLES = (
    "decimal dec deg degree degrees dd ddd dms wgs nad gps x y lon long longitude lat latitude "
    "n s e w north south east west"
)
_OF_LENGTHS = "m cm km ft mi metre metres meter meters utm zone wgs nad epsg e n s east north easting northing"
_OF_TIMES = "generation generations present cal calibrated ad ce of in d m y dd mm yy yyyy dmy mdy ymd iso"
_IN_BRACKETS = {
    role: set(words.split())
    for roles, words in {
        ("longitude", "latitude", "lat_lon", "lon_lat"): _OF_ANGLES,
        ("x", "y"): _OF_LENGTHS,
        TIME_ROLES: " ".join([_OF_TIMES, *BACKWARDS, *YEARS_IN]),
        ("count", "size", "depth", "pool_size"): "gene copies chromosomes haploid alleles reads",
    }.items()
    for role in roles
}
"""The words that are read, or change nothing, in a bracket after the heading of each role."""
_BRACKET = re.compile(r"\(.*?\)|\[.*?\]")


def squeeze(heading: str) -> str:
    """A heading without its case, punctuation and brackets. Whoever uses the column has to read those."""
    return re.sub(r"[\W_]", "", _BRACKET.sub("", heading.casefold()))


def words_of(heading: str) -> set[str]:
    """The words of a heading, those in brackets too, in lower case."""
    undotted = re.sub(r"(?<=\b[A-Za-z])\.(?=[A-Za-z]\b)", "", heading)
    return set(re.findall(r"[^\W\d_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", undotted).casefold()))


def unread_brackets(heading: str, role: str) -> str:
    """The brackets of a heading if they say more than is understood for its role, or else nothing."""
    brackets = " ".join(_BRACKET.findall(heading))
    scaled = role not in COORDINATES and re.search(r"10+\b", brackets)
    return brackets if scaled or words_of(brackets) - _IN_BRACKETS.get(role, set()) - {"º", "column"} else ""


def role_of(heading: str) -> str | None:
    """The role that a heading usually has, if any."""
    word = squeeze(heading)
    if word in ("x", "y") and (axis := role_of("".join(_BRACKET.findall(heading))[1:-1])) in COORDINATES[:2]:
        return axis
    if word in _ROLE_OF:
        return _ROLE_OF[word]
    # Only its bracket makes "Age (years BP)" a date.
    spellings = {word, re.sub(r"[\W_]", "", heading.casefold())} if len(word) < 60 else ()
    return next((role for role, pattern in _PATTERNS.items() if any(map(pattern.fullmatch, spellings))), None)


def find_column(name: str, headings: Sequence[str]) -> str | None:
    """The heading that the user means by ``name``: exact, in another case, or a synonym."""
    if name in headings:
        return name
    for spelling in (str.casefold, squeeze, role_of):
        wanted = spelling(name)
        found = [heading for heading in headings if wanted and spelling(heading) == wanted]
        if len(found) == 1:
            return found[0]
    return None


def require_column(name: str, headings: Sequence[str], option: str) -> str:
    """Like ``find_column``, but an unknown name is refused with the known ones."""
    found = find_column(name, headings)
    if found is None:
        known = f"The columns are {listing(headings, 25)}." if len(headings) else "Give `--samples TABLE`."
        raise InputError(f'{option}: there is no column "{name}". {known}')
    return found


def parse_roles(columns: str | Iterable[str] | Mapping[str, str] | None) -> dict[str, str]:
    """Turn ``"count=present,size=tested"`` into a mapping. An empty name switches a role off."""
    if isinstance(columns, Mapping):
        pairs = [(role, "=", str(name)) for role, name in columns.items()]
    else:
        texts = [columns] if isinstance(columns, str) else list(columns or ())
        pairs = [part.partition("=") for text in texts for part in re.split(r",(?=[^,=]*=)", text)]
    roles = {}
    for word, equals, name in pairs:
        role = role_of(word)
        if role is None or not equals:
            raise InputError(f'`--columns` takes ROLE=NAME, where ROLE is one of {", ".join(SYNONYMS)}; got "{word}".')
        roles[role] = name.strip()
    return roles


def assign_roles(headings: Sequence[str], declared: Mapping[str, str], unwanted: Sequence[str]) -> dict[str, str]:
    """Map roles to headings: first as declared, then by synonym."""
    roles = dict(declared)
    taken = set(roles.values())
    usual = [(known, heading) for heading in headings if heading not in taken and (known := role_of(heading))]

    def preference(pair: tuple[str, str]) -> int:
        words = SYNONYMS[pair[0]]
        return words.index(word) if (word := squeeze(pair[1])) in words else len(words)

    for role, heading in sorted(usual, key=preference):
        if role not in unwanted:
            roles.setdefault(role, heading)
    return roles
