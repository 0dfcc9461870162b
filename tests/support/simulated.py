"""A simulated machine: thousands of ranks of the real job code in one process, behind a stand-in for MPI.

Each rank is a greenlet, which runs until it must wait. It counts what each rank does, and knows nothing of networks.
"""

import contextlib
import functools
import pickle
import time
import tracemalloc
from collections import Counter, defaultdict, deque
from types import SimpleNamespace
from unittest import mock

import numpy as np
from greenlet import getcurrent, greenlet

from hpcparticles.parallel import communicator

_REQUEST = SimpleNamespace(Testall=lambda requests: True, Waitall=lambda waits: [wait() for wait in waits if wait])
_MPI = SimpleNamespace(IN_PLACE=None, MIN=np.minimum, MAX=np.maximum, SUM=np.add, COMM_TYPE_SHARED=0, Request=_REQUEST)
_MPI.BYTE, _MPI.Status = None, SimpleNamespace


class Members:
    """The ranks of a communicator. It is looked up by identity, so that a rank pays nothing for their number."""

    def __init__(self, ranks):
        self.ranks = list(ranks)
        self.places = {rank: place for place, rank in enumerate(self.ranks)}


class Rank:
    """What the package uses of an mpi4py communicator. Every rank has a node to itself."""

    def __init__(self, machine, rank, members):
        self.machine, self.rank, self.members = machine, rank, members
        self.counts, self.held = Counter(), 0
        self.notes, self.buffers = deque(), defaultdict(deque)

    def Get_rank(self):
        return self.members.places[self.rank]

    def Get_size(self):
        return len(self.members.ranks)

    def Split(self, color, key):
        """The ranks keep their order. The part shares this rank's counts and its mail."""
        self.counts["gathered"] += 8 * self.Get_size()

        def parts(colors):
            ranks = defaultdict(list)
            for rank, each in zip(self.members.ranks, colors):
                ranks[each].append(rank)
            return {each: Members(own) for each, own in ranks.items()}

        return Part(self, self._collective("Split", color, parts)[color])

    def Free(self):
        pass

    def Split_type(self, kind, key):
        return SimpleNamespace(Get_rank=lambda: 0, allgather=lambda cores: [cores], Free=lambda: None)

    def _collective(self, name, part, combine):
        self.counts.update({"collectives": 1, "all-to-alls": str(name).startswith("Alltoall")})
        return self.machine.meet(self.members, name, part, combine)

    def _sent(self, size):
        """The copy is the network's until it is received."""
        self.counts.update(messages=1, bytes=size)
        self.held -= size

    def Allreduce(self, _, values, operation):
        name = "Allreduce", values.shape, values.dtype, operation
        self.counts["gathered"] += values.nbytes
        values[...] = self._collective(name, values, lambda parts: functools.reduce(operation, parts).copy())

    def allgather(self, note):
        return pickle.loads(self._collective("allgather", note, pickle.dumps))

    def bcast(self, note, root):
        return pickle.loads(self._collective(("bcast", root), note, lambda notes: pickle.dumps(notes[root])))

    def Allgather(self, own, target):
        self.counts["gathered"] += target.nbytes
        target[:] = self._collective("Allgather", own, np.concatenate)

    def Allgatherv(self, rows, target):
        self.counts["gathered"] += target[0].nbytes
        target[0].reshape(-1)[:] = self._collective("Allgatherv", rows.reshape(-1), np.concatenate)

    def Alltoall(self, sent, received):
        received[:] = self._collective("Alltoall", sent, np.array)[:, self.Get_rank()]

    def Alltoallv(self, sent, received):
        def deal(parts):
            inboxes = [[] for _ in parts]
            for data, counts in parts:
                ends, data = [0, *np.cumsum(counts).tolist()], data.tobytes()
                for rank in np.flatnonzero(counts).tolist():
                    inboxes[rank].append(data[ends[rank] : ends[rank + 1]])
            return [b"".join(inbox) for inbox in inboxes]

        self.counts["bytes"] += len(sent[0])
        received[0][:] = np.frombuffer(self._collective("Alltoallv", sent, deal)[self.Get_rank()], np.uint8)

    def Issend(self, sent, rank, tag):
        self.machine.ranks[self.members.ranks[rank]].notes.append(bytearray(sent[0]))
        self._sent(len(sent[0]))

    def Improbe(self, tag, status):
        if not self.notes:
            return None
        size = len(self.notes[0])
        self.held += size
        status.Get_count = lambda: size
        return SimpleNamespace(Recv=lambda target: np.copyto(target[0], np.frombuffer(self.notes.popleft(), np.uint8)))

    def Ibarrier(self):
        self._collective("Ibarrier", None, len)
        return SimpleNamespace(Test=lambda: not self.notes)

    def Isend(self, data, rank, tag):
        rank = self.members.ranks[rank]
        self.machine.ranks[rank].buffers[self.rank].append(data.copy())
        self._sent(data.nbytes)
        self.machine.wake(rank, self.rank)

    def Irecv(self, target, rank, tag):
        rank = self.members.ranks[rank]

        def wait():
            if not self.buffers[rank]:
                self.machine.wait_for(self.rank, rank)
            target[...] = self.buffers[rank].popleft()
            self.held += target.nbytes

        return wait


class Part(Rank):
    """A rank as one of a group."""

    def __init__(self, whole, members):
        self.whole, self.members = whole, members

    def __getattr__(self, name):
        return getattr(self.whole, name)

    held = property(lambda self: self.whole.held, lambda self, size: setattr(self.whole, "held", size))


class Machine:
    """`run` gives each rank's result. `ranks[i].counts` then has its messages, bytes, collectives, seconds and peak."""

    def __init__(self, size, measures_memory=False):
        everyone = Members(range(size))
        self.ranks, self._measures_memory = [Rank(self, rank, everyone) for rank in range(size)], measures_memory
        self._ready, self._arrived, self._awaited = deque(range(size)), defaultdict(dict), {}
        self._scheduler, self._outcomes, self._arrival = None, {}, None

    def most(self, name):
        return max(rank.counts[name] for rank in self.ranks)

    def meet(self, members, name, part, combine):
        self._arrival = members, (name, part, combine)  # filed between switches, so that no rank pays for the tables
        self._scheduler.switch()
        return self._outcomes[members]

    def wait_for(self, rank, source):
        self._awaited[rank] = source
        self._scheduler.switch()

    def wake(self, rank, source):
        if self._awaited.get(rank) == source:
            del self._awaited[rank]
            self._ready.append(rank)

    def _file_arrival(self, rank):
        (members, call), self._arrival = self._arrival, None
        self._arrived[members][rank] = call
        if len(self._arrived[members]) < len(members.ranks):
            return
        names, parts, combines = zip(*map(self._arrived[members].pop, members.ranks))
        assert len(set(names)) == 1, f"the ranks are in different collectives: {set(names)}"
        self._outcomes[members] = combines[0](list(parts))
        self._ready.extend(members.ranks)

    def _resume(self, rank, task):
        tracemalloc.reset_peak()
        before, start, held = tracemalloc.get_traced_memory()[0], time.process_time(), rank.held
        task.switch()
        now, peak = tracemalloc.get_traced_memory()
        rank.counts["seconds"] += time.process_time() - start
        rank.counts["peak"] = max(rank.counts["peak"], held + peak - before)
        rank.held += now - before

    def run(self, job):
        """`job` takes a `comm`. A rank that raises has the error as its result. A hang raises AssertionError."""
        results, self._scheduler = [None] * len(self.ranks), getcurrent()

        def work(rank):
            try:
                results[rank.rank] = job(communicator.Communicator(rank))
            except Exception as error:
                results[rank.rank] = error

        tasks = [greenlet(lambda rank=rank: work(rank)) for rank in self.ranks]
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.object(communicator.Communicator, "library", staticmethod(lambda: _MPI)))
            if self._measures_memory:
                tracemalloc.start()
                stack.callback(tracemalloc.stop)
            while self._ready:
                number = self._ready.popleft()
                self._resume(self.ranks[number], tasks[number])
                if self._arrival:
                    self._file_arrival(number)
        errors = [each for each in results if isinstance(each, Exception)]
        assert all(task.dead for task in tasks), f"{sum(map(bool, tasks))} ranks hang, after {errors[:1]}"
        return results
