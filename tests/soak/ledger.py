"""Writes that must never be lost, and the model that proves it.

Every write adds to a balance, so one that is lost or applied twice leaves the balance wrong for good. The keys
have no deadline, which keeps them from `volatile-lru`.
"""

import random
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tests.server import Server

ACCOUNTS_PER_TYPE = 500
BOTH = "return {redis.call('INCRBY', KEYS[1], ARGV[1]), redis.call('INCRBY', KEYS[2], ARGV[2])}"

Command = tuple[str | int, ...]


@dataclass(frozen=True)
class Write:
    """Atomic. The last command's reply gives the new balances."""

    commands: list[Command]
    amounts: dict[int, int]


class Ledger:
    def __init__(self, server: Server, name: str, seed: int, on_loss: Callable[[str], None]) -> None:
        self.name = name
        self.random = random.Random(seed)
        self.on_loss = on_loss
        self.client = server.connect()
        self.link: Any = server.connect().connection_pool.make_connection()
        self.balances: Counter[int] = Counter()
        self.unanswered: deque[Write] = deque()
        self.acknowledged = 0
        self.interrupted = 0

    def add(self, account: int, amount: int) -> Command:
        match account // ACCOUNTS_PER_TYPE:
            case 0:
                return ("INCRBY", f"{self.name}:{account}", amount)
            case 1:
                return ("HINCRBY", f"{self.name}:hash:{account % 7}", account, amount)
            case _:
                return ("ZINCRBY", f"{self.name}:sorted", amount, account)

    def draw(self, alone: bool) -> Write:
        def amounts(count: int, types: int) -> dict[int, int]:
            accounts = self.random.sample(range(types * ACCOUNTS_PER_TYPE), count)
            return {account: self.random.randint(1, 1000) for account in accounts}

        if alone or self.random.random() < 0.6:
            one = amounts(1, types=3)
            return Write([self.add(*pair) for pair in one.items()], one)
        if self.random.random() < 0.5:
            three = amounts(3, types=3)
            return Write([("MULTI",), *(self.add(*pair) for pair in three.items()), ("EXEC",)], three)
        two = amounts(2, types=1)
        return Write([("EVAL", BOTH, 2, *(f"{self.name}:{account}" for account in two), *two.values())], two)

    def step(self) -> int:
        """Sends one pipeline, and returns the number of its commands."""
        if self.unanswered:
            self.interrupted += 1
            self.audit()
        # Only a run of single-key commands can be posted to other cores.
        alone = self.random.random() < 0.5
        self.unanswered.extend(self.draw(alone) for _ in range(self.random.choice((1, 4, 16, 80))))
        commands = [command for write in self.unanswered for command in write.commands]
        self.link.send_packed_command(self.link.pack_commands(commands))
        while self.unanswered:
            reply = [self.link.read_response() for _ in self.unanswered[0].commands][-1]
            self.acknowledge(self.unanswered.popleft(), reply if isinstance(reply, list) else [reply])
        return len(commands)

    def acknowledge(self, write: Write, replies: list[Any]) -> None:
        self.acknowledged += 1
        self.balances.update(write.amounts)
        for account, reply in zip(write.amounts, replies, strict=True):
            if int(float(reply)) != self.balances[account]:
                self.on_loss(f"{self.name}:{account} answered {reply!r}, not {self.balances[account]}")
                self.balances[account] = int(float(reply))

    def audit(self) -> None:
        """The server must hold every acknowledged write, and then a prefix of the unanswered ones."""
        reads: Any = self.client.pipeline(transaction=True)
        for account in range(3 * ACCOUNTS_PER_TYPE):
            reads.execute_command(*self.read(account))
        found = Counter({account: int(float(reply or 0)) for account, reply in enumerate(reads.execute())})
        while self.balances != found and self.unanswered:
            self.balances.update(self.unanswered.popleft().amounts)
        if self.balances != found:
            self.on_loss(f"no prefix of the unanswered writes explains the balances of {self.name}")
        self.balances = found
        self.unanswered.clear()

    def read(self, account: int) -> Command:
        match self.add(account, 0):
            case ("INCRBY", key, _):
                return ("GET", key)
            case ("HINCRBY", key, _, _):
                return ("HGET", key, account)
            case command:
                return ("ZSCORE", command[1], account)
