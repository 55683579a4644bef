"""QUA's statements as the source of one Python generator, which is quick enough for a dry run.

Element k has the clock `ck`, in cycles. Each operator costs one cycle, which is a guess: that time
gathers in `busy`, and delays whatever is played or waited next.
"""

from collections.abc import Iterable
from typing import Any

from atm_drivers.opx.interpreter.elements import Element, Wiring
from atm_drivers.opx.interpreter.expressions import (
    BOOL,
    FIXED,
    INT,
    KINDS,
    ONE,
    Expressions,
    QuaFault,
    literal,
)

_MAX_BUSY = 25_000  # cycles in a loop that plays nothing, before it lets the host in


class Translation:
    """`source` defines `run()`, and needs `objects` among its globals."""

    def __init__(self, script: Any, config: Any, wiring: Wiring) -> None:
        self._config, self._wiring = config, wiring
        self._expressions = Expressions(script.variables)
        self._elements: dict[str, int] = {}
        self._used: set[int] = set()
        self.objects: list[Any] = []
        self.tags: dict[str, str] = {}
        """The kind of value that is saved to each stream."""
        body = self._block(script.body)
        head = ["now = busy = idle = 0", *(f"c{number} = 0" for number in self._elements.values())]
        for each in script.variables:
            values = [literal(value.value, KINDS[each.type]) for value in each.value]
            values = values or [0] * each.size
            name = self._expressions.variable(each.name).text
            head.append(f"{name} = {values if each.dim else values[0]}")
        everything = [f"c{number}" for number in self._elements.values()] or ["idle"]
        lines = [*head, *body, "ends(max(0, LATEST))", "yield"]
        self.source = (
            "\n".join(["def run():", *_indented(lines)])
            .replace("EVERY", " = ".join(everything))
            .replace("LATEST", ", ".join(everything))
        )

    def _block(self, collection: Any) -> list[str]:
        lines: list[str] = []
        for statement in collection.statements:
            form = statement.WhichOneof("statement_oneof")
            if not hasattr(self, f"_do_{form}"):
                raise QuaFault(f"the statement {form} is not modelled")
            if form != "assign":
                lines += self._charge()
            lines += getattr(self, f"_do_{form}")(getattr(statement, form))
        return [*lines, *self._charge()] or ["pass"]

    def _charge(self) -> list[str]:
        cycles, self._expressions.operations = self._expressions.operations, 0
        return [f"busy += {cycles}"] if cycles else []

    def _object(self, value: Any) -> str:
        self.objects.append(value)
        return f"o{len(self.objects) - 1}"

    def _element(self, reference: Any) -> tuple[Element, str, str]:
        """The element, its name in the source, and its clock."""
        if reference.name not in self._elements:
            self._elements[reference.name] = len(self.objects)
            self._object(Element(reference.name, self._config, self._wiring))
        self._used.add(number := self._elements[reference.name])
        return self.objects[number], f"o{number}", f"c{number}"

    def _aligned(self, numbers: Iterable[int]) -> str:
        """Leaves the time in `now`. The number -1 stands for every element of the program."""
        clocks = [f"c{number}" for number in sorted(numbers)]
        if "c-1" in clocks:
            return "now = EVERY = max(0, LATEST)"
        return f"now = {' = '.join(clocks)} = max(0, {', '.join(clocks)})" if clocks else "pass"

    def _named(self, references: Any) -> set[int]:
        numbers = {int(self._element(each)[2][1:]) for each in references} or {-1}
        self._used |= numbers
        return numbers

    def _scope(self, *collections: Any) -> tuple[list[list[str]], set[int]]:
        """The blocks of a loop or a branch, and the elements in them, which QUA aligns."""
        outer, self._used = self._used, set()
        blocks, inner = [self._block(each) for each in collections], self._used
        self._used = outer | inner
        return blocks, inner

    def _loop(self, head: str, body: list[str], elements: set[int]) -> list[str]:
        align = self._aligned(elements)
        spin = f"if busy > {_MAX_BUSY}: now = EVERY = max(0, LATEST) + busy; busy = 0"
        lines = [*body, align, spin, "while now > clock.horizon: yield"]
        return [align, head, *_indented(lines)]

    def _save(self, tag: str, kind: str, value: str) -> str:
        if self.tags.setdefault(tag, kind) != kind:
            raise QuaFault(f"one stream is given both {kind} and {self.tags[tag]} values")
        return f"saved[{self._object(tag)}].append({value})"

    def _start(self, node: Any, clock: str) -> list[str]:
        stamp = [self._save(node.timestampLabel, INT, clock)] if node.timestampLabel else []
        return [f"{clock} += busy; busy = 0", *stamp]

    def _do_assign(self, node: Any) -> list[str]:
        kind, target = self._expressions.place(node.target)
        return [f"{target} = {self._expressions.typed(node.expression, kind)}"]

    def _do_save(self, node: Any) -> list[str]:
        return [self._save(node.tag, *self._expressions.place(node.source))]

    def _do_if(self, node: Any) -> list[str]:
        arms = [node, *node.elseifs]
        blocks, elements = self._scope(*(arm.body for arm in arms), getattr(node, "else"))
        tests = [self._expressions.typed(arm.condition, BOOL) for arm in arms]
        heads = [f"if {tests[0]}:", *(f"elif {test}:" for test in tests[1:]), "else:"]
        lines = [self._aligned(elements)]
        for head, block in zip(heads, blocks, strict=True):
            lines += [head, *_indented(block)]
        return [*lines, self._aligned(elements)]

    def _do_for(self, node: Any) -> list[str]:
        (start, body, update), elements = self._scope(node.init, node.body, node.update)
        head = f"while {self._expressions.typed(node.condition, BOOL)}:"
        return [*start, *self._loop(head, ["busy += 1", *body, *update], elements)]

    def _do_forEach(self, node: Any) -> list[str]:
        (body,), elements = self._scope(node.body)
        names, arrays = (
            ", ".join(self._expressions.variable(getattr(i, part).name).text for i in node.iterator)
            for part in ("variable", "array")
        )
        return self._loop(f"for {names}, in zip({arrays}):", body, elements)

    def _do_strictTiming(self, node: Any) -> list[str]:
        return self._block(node.body)

    def _do_advanceInputStream(self, node: Any) -> list[str]:
        name = node.streamArray.name or node.streamVariable.name
        kind, target = self._expressions.variable(name)
        if not kind.startswith(INT):
            raise QuaFault("only an input stream of ints is modelled")
        queue, size = f"inputs[{self._object(name)}]", f"len({target})" if "[" in kind else "1"
        return [
            f"while len({queue}) < {size}: yield; EVERY = max(clock.resumed, LATEST)",
            f"{target} = [{queue}.popleft() for _ in range({size})]{'' if '[' in kind else '[0]'}",
        ]

    def _do_align(self, node: Any) -> list[str]:
        return [self._aligned(self._named(node.qe))]

    def _do_wait(self, node: Any) -> list[str]:
        numbers, cycles = self._named(node.qe), self._expressions.typed(node.time, INT)
        waits = [f"c{number} += cycles" for number in numbers]
        if numbers == {-1}:
            waits = ["EVERY = max(0, LATEST) + cycles"]
        return [f"cycles = waited({cycles}) + busy; busy = 0", *waits]

    def _do_play(self, node: Any) -> list[str]:
        if any(map(node.HasField, ("chirp", "truncate", "port_condition"))) or (
            node.amp.HasField("v1")
        ):
            raise QuaFault("a chirp, a truncated pulse or a matrix of amplitudes is not modelled")
        (element, name, clock), typed = self._element(node.qe), self._expressions.typed
        scale = typed(node.amp.v0, FIXED) if node.HasField("amp") else ONE
        if node.HasField("rampPulse"):
            cycles = typed(node.duration, INT)
            play = f"{name}.step({typed(node.rampPulse.value, FIXED)} * cycles * {4 / ONE})"
        else:
            pulse, length = element.pulse(node.namedPulse.name)
            cycles = typed(node.duration, INT) if node.HasField("duration") else str(length)
            play = f"{name}.play({self._object(pulse)}, {clock}, cycles, {scale})"
        if node.HasField("condition"):
            play = f"if {typed(node.condition, BOOL)}: {play}"
        return [*self._start(node, clock), f"cycles = {cycles}", play, f"{clock} += cycles"]

    def _do_measure(self, node: Any) -> list[str]:
        element, name, clock = self._element(node.qe)
        pulse, cycles = element.pulse(node.pulse.name)
        lines, slices = [], {"1"}
        for process in node.measureProcesses:
            form = process.analog.WhichOneof("process")
            if form not in ("bareIntegration", "demodIntegration", "dualDemodIntegration"):
                raise QuaFault(f"the measurement {form} is not modelled")
            how = getattr(process.analog, form)
            label = how.integration1 if form.startswith("dual") else how.integration
            weight, window = element.weights(pulse, label.name)
            gain = weight * 4 * window / 4096 / (2 if form == "demodIntegration" else 1)
            if how.target.HasField("scalarProcess"):
                target = self._expressions.place(how.target.scalarProcess).text
                lines.append(f"{target}, = demodulate(signal, {gain}, 1)")
                continue
            target = self._expressions.variable(how.target.vectorProcess.array.name).text
            chunk = how.target.vectorProcess.timeDivision.sliced.samplesPerChunk
            slices.add(count := f"sliced({target}, {chunk}, {window})")
            lines.append(f"{target} = demodulate(signal, {gain * chunk / window}, {count})")
        sense = f"signal = {name}.measure({clock}, {cycles}, max(1, {', '.join(sorted(slices))}))"
        return [*self._start(node, clock), sense, *lines, f"{clock} += {cycles}"]

    def _do_updateFrequency(self, node: Any) -> list[str]:
        _, name, clock = self._element(node.qe)
        frequency = f"{self._expressions.typed(node.value, INT)} / {1000**node.units}"
        return [f"{name}.retune({frequency}, {clock}, {node.keepPhase})"]

    def _do_zRotation(self, node: Any) -> list[str]:
        return [f"{self._element(node.qe)[1]}.rotate({self._expressions.typed(node.value, FIXED)})"]

    def _do_resetFrame(self, node: Any) -> list[str]:
        return [f"{self._element(node.qe)[1]}.reset_frame()"]

    def _do_resetPhase(self, node: Any) -> list[str]:
        _, name, clock = self._element(node.qe)
        return [f"{name}.reset_phase({clock})"]

    def _do_rampToZero(self, node: Any) -> list[str]:
        element, name, clock = self._element(node.qe)
        if not element.sticky:
            raise QuaFault(f"ramp_to_zero needs a sticky element, and {element.name!r} is none")
        return [f"{name}.ramp_to_zero(); {clock} += {node.duration.value or element.ramp_cycles}"]


def _indented(lines: list[str]) -> list[str]:
    return [" " + line for line in lines]
