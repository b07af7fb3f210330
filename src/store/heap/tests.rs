use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::pages::page_size;
use super::*;

fn new_heap() -> &'static Arena {
    Box::leak(Box::new(Arena::new()))
}

fn filled(heap: &'static Arena, size: usize, byte: u8) -> Buffer {
    let mut buffer = Buffer::within(heap, size).unwrap();
    buffer.extend(&vec![byte; size]);
    buffer
}

fn pages_of(buffer: &Buffer) -> impl Iterator<Item = usize> + use<> {
    let (start, page) = (buffer.as_ptr() as usize, page_size());
    (start / page * page..start + buffer.len()).step_by(page)
}

fn resident(pages: &BTreeSet<usize>) -> usize {
    let is_resident = |&&page: &&usize| {
        let mut state = 0;
        assert_eq!(unsafe { libc::mincore(page as _, 1, &mut state) }, 0);
        state & 1 == 1
    };
    pages.iter().filter(is_resident).count() * page_size()
}

#[test]
fn what_one_size_has_left_serves_the_next_or_is_given_back_though_some_bodies_stay() {
    const CACHE: usize = 128 << 20;
    let (heap, mut rng) = (new_heap(), fastrand::Rng::with_seed(1));
    let (mut passing, mut popular, mut touched) = (VecDeque::new(), Vec::new(), BTreeSet::new());
    for usual in [2, 8, 25, 60, 100, 180, 300, 450].map(|kib| kib << 10) {
        for _ in 0..CACHE / usual {
            let body = filled(heap, rng.usize(usual..usual * 5 / 4), 1);
            touched.extend(pages_of(&body));
            match rng.u8(..50) {
                0 => popular.push(body),
                _ => passing.push_back(body),
            }
            while heap.usage().0 > CACHE {
                passing.pop_front();
            }
        }
        heap.sweep();
        let resident = resident(&touched);
        assert!(resident <= CACHE * 4 / 3, "{resident} after {usual}");
    }
}

#[test]
fn a_sweep_returns_the_holes_and_leaves_what_is_between_them() {
    let heap = new_heap();
    let (gone, kept): (Vec<_>, Vec<_>) = (0..64)
        .map(|_| (filled(heap, 1 << 20, 1), filled(heap, 5000, 2)))
        .unzip();
    let holes = gone.into_iter().flat_map(|body| pages_of(&body)).collect();
    let before = resident(&holes);
    heap.sweep();
    let after = resident(&holes);
    assert!(after < before / 2, "{after} of {before}");
    assert!(kept.iter().all(|buffer| **buffer == [2; 5000]));
}

#[test]
fn bodies_stay_whole_while_another_thread_sweeps() {
    let (heap, is_done) = (new_heap(), AtomicBool::new(false));
    let churn = |seed| {
        let (mut rng, mut held) = (fastrand::Rng::with_seed(seed), Vec::new());
        for _ in 0..6 {
            for _ in 0..300 {
                let (bits, byte) = (rng.u32(..21), rng.u8(1..));
                held.push((filled(heap, rng.usize(..1 << bits), byte), byte));
            }
            rng.shuffle(&mut held);
            if held
                .iter()
                .any(|(buffer, byte)| **buffer != vec![*byte; buffer.len()])
            {
                return false;
            }
            held.truncate(30);
        }
        true
    };
    std::thread::scope(|scope| {
        let threads = [1, 2].map(|seed| scope.spawn(move || churn(seed)));
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                heap.sweep();
                std::thread::yield_now();
            }
        });
        let are_whole = threads.map(|thread| thread.join().ok());
        is_done.store(true, Relaxed);
        assert_eq!(are_whole, [Some(true); 2]);
    });
    let (used, mapped) = heap.usage();
    // Far less than all that has passed through it.
    assert!(used == 0 && mapped < 160 << 20, "{used} of {mapped}");
}
