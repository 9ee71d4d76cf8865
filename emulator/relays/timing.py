"""What happens to a relayed link as the scene's clock runs: its start, and its scripted resets."""

from msgspec.structs import replace

from anabranch.emulator.links.link import Link
from anabranch.emulator.links.link_spec import LinkSpec
from anabranch.emulator.links.packet_link import opening
from anabranch.emulator.relays.delay_line import Clock


def held_link(spec: LinkSpec, seed: int, clock: Clock) -> Link:
    """A link that stays as the scene first has it, silent if need be, until `clock.release()`."""
    link = Link(spec, seed)
    udp, link.silenced = link.passes_udp(0.0), link.silent(0.0)
    link.follow(replace(opening(spec, seed), udp=udp), seed)

    def release() -> None:
        link.follow(spec, seed)
        link.silenced = False

    clock.on_release.append(release)
    return link


async def run_resets(link: Link, clock: Clock) -> None:
    await clock.begun.wait()
    time = 0.0
    while True:
        await clock.sleep_until(time := link.next_reset(time))
        link.reset()
