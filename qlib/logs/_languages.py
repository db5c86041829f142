"""The words of a log in Dutch, French, German, Italian, Portuguese and Spanish."""

import unicodedata

# Each English phrase, and the words that stand for it. None of them is an English word too.
_FOREIGN = {
    "date": "datum fecha dia jour giorno",
    "time": "zeit uhrzeit tijd tijdstip heure temps hora horario tiempo ora orario tempo",
    "timestamp": "zeitstempel zeitpunkt horodatage",
    "hour": "stunde uur",
    "interval": "intervall intervalo intervalle intervallo tranche franja",
    "duration": "dauer duur duree duracion duracao durata",
    "arrival": "ankunft ankunftszeit eingang aankomst aankomsttijd arrivee llegada entrada chegada "
    "arrivo ingreso entree",
    "start": "beginn anfang startzeit starttijd debut inicio inizio",
    "end": "ende endzeit einde eindtijd fin fim fine termino raccroche",
    "departure": "abgang vertrek vertrektijd sortie salida saida uscita",
    "wait": "wachten attente espera attesa",
    "wait time": "wartezeit wartedauer wachttijd",
    "talk": "gesprach gesprek conversacion conversa conversacao conversazione",
    "talk time": "gesprachszeit gesprachsdauer gesprekstijd gespreksduur spreektijd",
    "service": "bedienung servicio atencion atendimento servico servizio traitement",
    "service time": "bedienzeit bediendauer bearbeitungszeit bearbeitungsdauer afhandeltijd",
    "hold time": "haltezeit",
    "wrap time": "nachbearbeitung nachbearbeitungszeit nacharbeit nawerktijd nawerk",
    "aht": "tmo tma dmt",
    "average": "mittlere durchschnittliche gemiddelde moyen moyenne medio promedio",
    "status": "statut etat estado stato situacao ergebnis resultaat resultat resultado esito",
    "call": "anruf oproep appel llamada chamada ligacao chiamata",
    "calls": "anrufe oproepen gesprekken appels llamadas chamadas ligacoes chiamate",
    "number": "anzahl aantal nombre numero cantidad quantidade",
    "offered": "angeboten angebotene aangeboden offerts presentes recus recibidas ofrecidas "
    "recebidas oferecidas offerte ricevute",
    "answered": "angenommen angenommene beantwortet beantwoord repondu repondus decroche decroches "
    "traites atendida atendido atendidas contestada contestadas risposta risposte",
    "abandoned": "aufgelegt abgebrochen abgebrochene verpasst verpasste verloren opgehangen gemist "
    "afgebroken abandonne abandonnes manque perdu perdus abandonada abandonado abandonadas "
    "abandono perdida perdidas abbandonata abbandonate persa perse",
    "not": "nicht niet non nao",
    "queue": "warteschlange wachtrij cola fila coda",
    "direction": "richtung richting sens sentido direccion direcao direzione",
    "inbound": "eingehend inkomend entrant entrante",
    "outbound": "ausgehend uitgaand sortant saliente sainte uscente",
    "internal": "intern interne interna interno",
    "case": "fall vorgang zaak cas dossier caso",
    "activity": "aktivitat activiteit activite actividad atividade attivita",
    "step": "schritt stap etape etapa",
    "event": "ereignis gebeurtenis evenement evento",
    "resource": "ressource recurso risorsa bearbeiter",
    "session": "sitzung sessie seance sesion sessao sessione",
    "customer": "kunde klant cliente",
    "patient": "paciente paziente",
    "total": "summe gesamt totaal totale",
}
_ENGLISH = {word: phrase.split() for phrase, words in _FOREIGN.items() for word in words.split()}
_PARTICLES = {"d", "l", "de", "del", "la", "du", "des", "der", "da", "do", "di", "van", "en", "em"}


def in_english(words: list[str]) -> list[list[str]]:
    """The English readings of some words, in their order and reversed; none if all are English.

    The reversed order turns "tiempo de espera" into "wait time".
    """
    plain = [unicodedata.normalize("NFKD", w).encode("ascii", "ignore").decode() for w in words]
    if _ENGLISH.keys().isdisjoint(plain):
        return []
    phrases = [_ENGLISH.get(word, [word]) for word in plain if word not in _PARTICLES]
    return [[word for phrase in order for word in phrase] for order in (phrases, phrases[::-1])]
