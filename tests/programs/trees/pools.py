"""multiprocessing's shared objects, used before and after a worker reads the file argv[2]."""

import multiprocessing
import sys
from multiprocessing import shared_memory


def work(index, total, array, barrier, name):
    block = shared_memory.SharedMemory(name)
    for _ in range(100):
        with total.get_lock():
            total.value += 1
    barrier.wait()
    if index == 0:
        with open(sys.argv[2], "rb") as file:
            block.buf[:4] = file.read(4)
    barrier.wait()
    array[index] = block.buf[index]
    block.close()


if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[1])
    shared = context.Value("i"), context.Array("B", 3), context.Barrier(3)
    block = shared_memory.SharedMemory(create=True, size=4)
    with context.Pool(2) as pool:
        print(pool.map(abs, [-1, -2]))
        workers = [
            context.Process(target=work, args=(it, *shared, block.name))
            for it in range(3)
        ]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        print(shared[0].value, pool.map(chr, shared[1][:]), bytes(block.buf))
    block.close()
    block.unlink()
