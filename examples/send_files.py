"""Send files to a receiver in the same program: python examples/send_files.py OUT FILE..."""

import sys
import tempfile

import trio

from anabranch.agent import send
from anabranch.receiver import open_receiver


async def main(out: str, files: list[str]) -> None:
    with tempfile.TemporaryDirectory() as state:
        async with open_receiver(out, listen="127.0.0.1:0", state=state) as receiver:
            ticket = await receiver.make_ticket("laptop")
            path = f"via:{receiver.addresses[0]}"  # with no paths, every interface is used
            status = await send(*files, to=ticket, paths=[path], state=state)
    print(f"{status.progress.files_done} files, {status.bytes} bytes sent")


if __name__ == "__main__":
    trio.run(main, sys.argv[1], sys.argv[2:])
