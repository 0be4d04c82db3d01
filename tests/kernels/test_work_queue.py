from concurrent.futures import ThreadPoolExecutor

from rclupp_nb.kernels.work_queue import claim, new_queue


def drain(queue, worker):
    return list(iter(lambda: claim(queue, worker), -1))


def test_a_worker_takes_its_own_share_and_then_the_others():
    assert drain(new_queue(3, 10, 17), 1) == [12, 13, 14, 15, 16, 10, 11]


def test_racing_workers_take_each_task_once():
    queue = new_queue(4, 0, 20_000)
    with ThreadPoolExecutor(4) as pool:
        taken = pool.map(drain, [queue] * 4, range(4))
    assert sorted(task for tasks in taken for task in tasks) == list(range(20_000))
