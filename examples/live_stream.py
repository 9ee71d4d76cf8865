"""Write readings as datagrams, and print each as it arrives: python examples/live_stream.py"""

import tempfile

import trio

from anabranch.agent import open_stream
from anabranch.receiver import Inbox, open_receiver


async def show(inbox: Inbox) -> None:
    upload = await inbox.accept()
    async for datagram in upload:
        print(f"{upload.device}/{upload.name}: {datagram.decode()}")


async def main(state: str) -> None:
    inbox = Inbox()
    async with (
        open_receiver(inbox, listen="127.0.0.1:0", state=state) as receiver,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(show, inbox)
        ticket, path = await receiver.make_ticket("buoy"), f"via:{receiver.addresses[0]}"
        async with open_stream(
            name="readings", datagrams=True, to=ticket, paths=[path], state=state
        ) as stream:
            for number in range(3):
                await stream.write(f"reading {number}".encode())
                await trio.sleep(0.05)
        print(f"{stream.status().progress.stored} bytes confirmed")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        trio.run(main, folder)
