"""What the experimenter and the user watch: a panel in a terminal, plain lines anywhere else."""

import logging
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from eegtl.data.names import printable
from eegtl.data.paradigms import usual_class
from eegtl.decoding.commands import IDLE
from eegtl.decoding.live.intake import Intake
from eegtl.decoding.live.prompter import Prompter
from eegtl.decoding.live.session import Session
from eegtl.decoding.live.status import SILENT_SECONDS, channel_quality
from eegtl.decoding.stream import Decision

logger = logging.getLogger(__name__)

_PANEL_SECONDS = 0.25
_LINE_SECONDS = 5.0
_BAR = 20
_STYLES = {"ok": "green", "noisy": "yellow"}
_WING = ("    ████        ", "  ██████        ")
_LEFT = (*_WING, "████████████████", *_WING[::-1])
_UP = ("    ████    ", "  ████████  ", "████████████", "    ████    ", "    ████    ")
_CROSS = ("", "  │  ", "──┼──", "  │  ", "")
_SIGNS = {
    "left_hand": _LEFT,
    "right_hand": tuple(line[::-1] for line in _LEFT),
    "feet": _UP[::-1],
    "hands": _UP,
    "tongue": _UP,
}


def panel(session: Intake, title: str, silent: float, width: int, height: int) -> Text:
    """Draw the session, whose signal was last heard `silent` seconds ago."""
    facts = [f"{session.seconds // 60:.0f}:{session.seconds % 60 // 1:02.0f} of signal"]
    if not isinstance(session, Session) or session.plan.cued:
        facts.append(f"{session.n_markers} markers")
    facts += [f"{session.timeline.n_lost} samples lost"] * bool(session.timeline.n_lost)
    lines = [Text(printable(title), "bold"), Text(f"{', '.join(facts)}. Ctrl-C ends."), Text()]
    prompter = session.prompter
    cueing = prompter is not None and not prompter.is_over(session.seconds)
    if prompter and cueing:
        lines += _cue(prompter, _feedback(session, prompter), width)
    if silent > SILENT_SECONDS:
        lines.append(Text(f"No signal for {silent:.0f} s.", "bold red"))
    elif cueing:  # numbers that flicker would draw the user's eyes
        lines.append(Text(printable(" ".join(_faults(session))) or "All channels are fine.", "dim"))
    else:
        lines += _channels(session, width)
    decisions = []
    if isinstance(session, Session):
        lines += [Text(), *_decoding(session, width, cueing)]
        longest = max(map(len, session.decoder.classes))
        decisions = [] if cueing else [_decision(each, longest) for each in session.latest]
    notices = [
        Text(f"{f'({count} times) ' * (count > 1)}{message}", "yellow")
        for message, count in list(session.notices.items())[-3:]
    ]
    room = max(height - len(lines) - len(notices) - 3, 1)
    for part in (decisions[-room:], notices):
        lines += [Text(), *part] * bool(part)
    return Text("\n", no_wrap=True, overflow="ellipsis").join(lines)


def _decoding(session: Session, width: int, cueing: bool) -> list[Text]:
    lines = [Text(printable(session.progress()), "bold cyan" * (session.state == "resting"))]
    if session.stream.calibrating:
        lines[-1].append(f" {_bar(session.stream.n_trials / session.calibration)}", "cyan")
    lines += [Text(line) for line in (session.accuracy(), session.delay() * (not cueing)) if line]
    if session.spelled:
        text = session.separator.join(each.symbol for each in session.spelled[-width:])
        lines.append(Text(f"Text: {printable(text[7 - width :])}", "bold"))
    if session.commands and not session.commands.resting:
        for name, share in session.commands.shares().items():
            lines.append(Text(f"{_bar(share)} {printable(name)}", "cyan"))
    if last := session.last_command:
        lines.append(Text(f"Last command: {printable(last.command or '')}", "bold"))
    return lines


def _cue(prompter: Prompter, feedback: Text, width: int) -> list[Text]:
    """The sign stays in one place, so that the user's eyes can."""
    if prompter.shown:
        sign = _SIGNS.get(usual_class(prompter.shown, "mi") or "", ("█" * 10,) * len(_CROSS))
        lines = [Text(line, "bold cyan") for line in sign]
        caption = Text(printable(prompter.shown), "bold cyan")
    else:
        lines, caption = [Text(line) for line in _CROSS], feedback
    lines += [Text(), caption, Text(f"{prompter.n_begun} of {len(prompter.order)}", "dim"), Text()]
    for line in lines:
        line.pad_left(max((width - line.cell_len) // 2, 0))
    return lines


def _feedback(session: Intake, prompter: Prompter) -> Text:
    if not prompter.n_begun:
        return Text("Get ready. Imagine each movement for as long as its cue is shown.")
    decision = session.answer if isinstance(session, Session) else None
    if decision is None:
        return Text("Relax.")
    if decision.prediction is None:
        return Text("No decision.", "red")
    if decision.prediction == decision.label:
        return Text(f"Correct: {printable(decision.prediction)}", "bold green")
    return Text(f"Taken for {printable(decision.prediction)}", "bold red")


def _faults(session: Intake) -> list[str]:
    return [f"{name} is {state}." for name, state, _ in channel_quality(session) if state != "ok"]


def _channels(session: Intake, width: int) -> list[Text]:
    quality = channel_quality(session)
    longest = max((len(name) for name, _, _ in quality), default=0)
    per_line, lines = max(width // (longest + 14), 1), []
    for index, (name, state, amplitude) in enumerate(quality):
        if index % per_line == 0:
            lines.append(Text())
        shown = {"ok": f"{amplitude:.1f} µV", "noisy": f"{amplitude:.0f} noisy"}.get(state, state)
        lines[-1].append(
            f"{printable(name):>{longest}} {shown:<13}", _STYLES.get(state, "bold red")
        )
    return lines


def _decision(decision: Decision, longest: int) -> Text:
    if decision.prediction is None:
        return Text(f"{decision.trial:>6}  no decision", "red")
    sure = float(decision.probabilities.max())
    name = printable(decision.prediction)
    line = Text(f"{decision.trial:>6}  {name:<{longest}}  {_bar(sure)} {sure:.2f}")
    if decision.label == decision.prediction:
        line.append("  correct", "green")
    elif decision.label is not None:
        line.append(f"  was {printable(decision.label)}", "red")
    if decision.command not in (None, IDLE):
        line.append(f"  command: {printable(decision.command or '')}", "bold cyan")
    return line


def _bar(share: float) -> str:
    return ("█" * round(_BAR * min(share, 1))).ljust(_BAR, "░")


class Display:
    """Shows a session while it runs. Call `update` as often as you like."""

    def __init__(self, title: str) -> None:
        self._title, self._console = title, Console(highlight=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._due, self._line, self._cue = 0.0, "", ""

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        else:
            logger.info(printable(self._title))
        return self

    def __exit__(self, *unused: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._live.is_started:
            self._live.stop()

    def update(self, session: Intake, now: float, silent: float) -> None:
        prompter = session.prompter
        if prompter and prompter.shown != self._cue:
            # At once, as the cue has been marked at this time.
            self._cue, self._due = prompter.shown, now
            if not self._live.is_started:
                count = f"{prompter.n_begun} of {len(prompter.order)}"
                cue = f"Cue {count}: {printable(self._cue)}"
                logger.info(cue if self._cue else _feedback(session, prompter).plain)
        if now < self._due:
            return
        if self._live.is_started:
            self._due = now + _PANEL_SECONDS
            drawn = panel(session, self._title, silent, *self._console.size)
            self._live.update(drawn, refresh=True)
            return
        self._due = now + _LINE_SECONDS
        parts = [session.progress()]
        if isinstance(session, Session):
            parts += [session.accuracy(), session.delay()]
        parts += _faults(session)
        line = "No signal." if silent > SILENT_SECONDS else " ".join(filter(None, parts))
        if line != self._line:
            self._line = line
            logger.info(printable(line))
