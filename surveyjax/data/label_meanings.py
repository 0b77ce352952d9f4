"""What a value label says of its value: that it is no answer, or that it is an amount."""

import re
import unicodedata
from collections.abc import Collection

# Each is matched against a whole clause of a label, in lower case and without accents or stops.
# One that ends in .* may run on; "refused" may not, since "refused credit" is an answer.
NO_ANSWER = {
    "English": (
        r"refus(ed|al|als|es)( to (answer|say|respond).*| answer| by .*)?|refuse( to answer.*)?",
        r"(do|does|did) ?n[o ]?t know.*|not (known|sure)|unknown|unsure|(can ?no?t) (say|choose)",
        r"(do ?no?t|does ?no?t|can ?no?t) (remember|recall)|(do|does|did) ?no?t (apply|answer)",
        r"not (applicable|in (the )?universe|ascertain|answered|asked|stated|reported|specified).*",
        r"not (available|provided|given|recorded|determined|collected)|inap(p|plicable)?",
        r"out of (the )?(universe|scope)|niu|no (answer|response|reply|information|data)( given)?",
        r"(item |unit )?non ?response|(prefers?|rather|would rather) not( to)? (say|answer)",
        r"declined( to (answer|say|state))?|(system |user )?missing( (value|data|code)s?)?|blank",
        r"(valid |legitimate |legit |logical )?skip(ped)?|(item|question|schedule) not applicable",
        r"unanswered|unspecified|unreported|undetermined|dk ?(na|rf|ref)",
    ),
    "Spanish": (
        r"(no (lo )?(sabe|se|recuerda|(contest|respond)[aeio]o?)( y | ni | )?)+|ns ?n[cr]",
        r"no (se )?aplica(ble)?|no (procede|corresponde|consta|informa(do)?|disponible)",
        r"no (especificad|declarad)[oa]|sin (respuesta|datos?|informacion|especificar)",
        r"ignorad[oa]|se ignora|desconocid[oa]|rechaz[oa]|rehus[oa]|se (niega|nego|rehusa)( a .*)?",
        r"(valor )?perdido|fuera del? universo|prefier[eo] no (responder|contestar|decir)",
    ),
    "Portuguese": (
        r"(nao (sabe|sei|soube|lembra|respondeu?|quis)( responder| informar)? ?)+",
        r"nao (se aplica|aplicavel|informad[oa]|declarad[oa])|recus(a|ou|ado)( se)?( a .*)?",
        r"sem (resposta|declaracao|informacao)|desconhecid[oa]",
    ),
    "French": (
        r"(je )?ne (sai[st]|se prononce|repond|s ?applique|(veut|souhaite)) pas( repondre| dire)?",
        r"nspp?|refus( de repondre)?|sans (objet|reponse)|pas de reponse|inconnue?|hors champ",
        r"non (concerne|renseigne|declare|applicable|reponse|precise|disponible)e?",
        r"(valeur )?manquante?",
    ),
    "German": (
        r"(ich )?weiss (es )?nicht|keine? (angaben?|antwort)|(angabe |antwort )?verweiger(t|ung)",
        r"trifft nicht zu|nicht (zutreffend|erhoben|bekannt|gefragt|beantwortet)|unbekannt|tnz",
        r"entfaellt|entfallt|fehlend(er wert)?|fehlt",
    ),
    "Italian": (
        r"non (lo )?(sa|so|ricorda|risponde)( non risponde)?",
        r"rifiut[oa]( di rispondere)?|sconosciut[oa]",
        r"non (applicabile|pertinente|indicat[oa]|disponibile|dichiarat[oa]|rilevat[oa]|not[oa])",
        r"(nessuna|mancata|senza) risposta|(dato |valore )?mancante",
    ),
}
ABBREVIATIONS = frozenset({"dk", "na", "nc", "nd", "nr", "ns", "rf", "ka", "wn", "nap", "ref"})
CLAUSE_BREAK = r"[/,;:()\[\]|=]| - | (?:or|o|ou|oder) "
OPEN_ENDED = (
    r"[+<>≤≥]|\b(top|bottom)[ -]?cod|\b(more|over|above|older|higher|greater|plus|less|under|below"
    r"|fewer|younger|least|mas|menos|mais|moins|mehr|alter|aelter|uber|unter|weniger|piu|oltre"
    r"|meno)\b"
)
RESIDUAL = (
    r"\b(others?|else|elsewhere|none|otr[oa]s?|outr[oa]s?|autres?|sonstig\w*|ander\w*|altr[oaie])\b"
)


def means_no_answer(label: str, others: Collection[str] = ()) -> bool:
    """Whether a label stands for a refusal, "don't know", "not applicable" or the like.

    Among `others` that are mostly initials, "DK" and "NC" are places.

    >>> means_no_answer("[-1] Weiß nicht"), means_no_answer("Refused credit")
    (True, False)
    """
    text = re.sub(r"\b(\w)[/.] ?(\w)\b\.?", r"\1\2", _plain(label))  # N/A and k. A.
    clauses = [" ".join(re.findall("[a-z]+", part)) for part in re.split(CLAUSE_BREAK, text)]
    phrases = "|".join(phrase for language in NO_ANSWER.values() for phrase in language)
    if any(re.fullmatch(f"(respondent )?({phrases})", clause) for clause in clauses):
        return True
    initials = [other for other in others if re.fullmatch("[A-Z]{2,3}", other)]
    if label in initials and any(
        other.lower() not in {*ABBREVIATIONS, "no", "yes", "si", "niu"} for other in initials
    ):
        return False
    return any(clauses) and set(filter(None, clauses)) <= ABBREVIATIONS


def states_the_amount(label: str, value: float) -> bool:
    """Whether a label repeats its value or makes it a top or bottom code, as "90 or more" does."""
    text = re.sub(r"(?<=\d)[,. ](?=\d{3}\b)", "", _plain(label))
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]
    if not re.search(OPEN_ENDED, text):
        return abs(value) in numbers
    return not numbers or any(number / 2 <= abs(value) <= 2 * number for number in numbers)


def is_residual_category(label: str) -> bool:
    """Whether a label is "other" or "none", which lists of categories often number 97 or 99."""
    return bool(re.search(RESIDUAL, _plain(label)))


def _plain(label: str) -> str:
    letters = unicodedata.normalize("NFKD", re.sub("['’‘`´]", "", label).casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
