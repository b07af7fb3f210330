//! Seeded property tests of the disk tier's parts, each against a plain model of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::catalogue::{Catalogue, is_damage};
use super::loader::Loader;
use super::record;
use super::row::Row;
use super::space::{Extent, Space, UNIT};
use crate::fuzz;
use crate::store::object::Object;
use crate::store::tests::head;

fn object(rng: &mut fastrand::Rng, url: &str) -> Object {
    let segments = (0..rng.usize(..4)).map(|_| Bytes::from(vec![rng.u8(..); rng.usize(1..300)]));
    Object::new(
        Arc::new(head(url, "t", 1)),
        segments.collect(),
        rng.bool().then(|| rng.u32(..3)),
    )
}

#[test]
fn a_record_opens_only_whole_and_under_its_own_id() {
    fuzz::run(500, |rng| {
        let object = object(rng, "a/b");
        let mut bytes = [record::opening(&object, 7), object.segments.concat()].concat();
        assert_eq!(bytes.len() as u64, record::length(&object));
        let opening = record::open(bytes.clone().into(), 7).unwrap();
        assert_eq!((&opening.head, opening.part), (&*object.head, object.part));
        assert_eq!(opening.body, object.segments.concat());
        assert!(record::open(bytes.clone().into(), 8).is_none());
        let at = rng.usize(..bytes.len());
        assert!(record::open(bytes[..at].to_vec().into(), 7).is_none());
        bytes[at] ^= 1 << rng.u8(..8);
        assert!(record::open(bytes.into(), 7).is_none());
    });
}

#[test]
fn a_row_is_read_back_or_refused() {
    fuzz::run(500, |rng| {
        let extents = (0..rng.usize(1..4))
            .map(|_| Extent {
                offset: rng.u64(..),
                length: rng.u32(..).into(),
            })
            .collect();
        let row = Row::of(&object(rng, "a/%62"), extents);
        let mut bytes = row.encode();
        assert_eq!(Row::decode(&bytes), Some(row));
        let at = rng.usize(..bytes.len());
        bytes[at] ^= 1 << rng.u8(..8);
        assert_eq!(Row::decode(&bytes), None);
    });
}

#[test]
fn space_is_never_given_twice_and_never_lost() {
    fuzz::run(100, |rng| {
        let (mut space, mut held) = (
            Space::new(UNIT, 200 * UNIT, Vec::new()),
            Vec::<Vec<Extent>>::new(),
        );
        for _ in 0..300 {
            let used: u64 = held.iter().flatten().map(|extent| extent.length).sum();
            match rng.u8(..20) {
                0 => {
                    let ceiling = rng.u64(100..200) * UNIT;
                    let is_beyond = |extents: &mut Vec<Extent>| {
                        extents.iter().any(|extent| extent.end() > ceiling)
                    };
                    let beyond: Vec<_> = held.extract_if(.., is_beyond).flatten().collect();
                    assert_eq!(space.set_ceiling(ceiling), !beyond.is_empty());
                    beyond.into_iter().for_each(|extent| space.release(extent));
                }
                1 => space = Space::new(UNIT, space.ceiling(), held.concat()),
                2..8 if !held.is_empty() => held
                    .swap_remove(rng.usize(..held.len()))
                    .into_iter()
                    .for_each(|extent| space.release(extent)),
                _ => {
                    let bytes = rng.u64(1..20 * UNIT);
                    let extents = space.allocate(bytes);
                    assert_eq!(extents.is_some(), UNIT + used + bytes <= space.ceiling());
                    held.extend(extents);
                }
            }
            let mut all = held.concat();
            all.sort();
            assert!(all.windows(2).all(|pair| pair[0].end() <= pair[1].offset));
            assert!(
                all.iter()
                    .all(|extent| extent.offset >= UNIT && extent.end() <= space.ceiling())
            );
        }
    });
}

#[test]
fn records_stay_in_few_pieces_through_many_turnovers() {
    const SIZE: u64 = 1 << 30;
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut space, mut held, mut used) = (
        Space::new(0, SIZE, Vec::new()),
        Vec::<Vec<Extent>>::new(),
        0,
    );
    for _ in 0..200_000 {
        // From 1 KiB to 1 MiB, which makes about 28 turnovers.
        let bytes = (2f64.powf(10.0 + 10.0 * rng.f64()) as u64).next_multiple_of(UNIT);
        while used + bytes > SIZE / 32 * 31 {
            for extent in held.swap_remove(rng.usize(..held.len())) {
                used -= extent.length;
                space.release(extent);
            }
        }
        held.push(space.allocate(bytes).unwrap());
        used += bytes;
    }
    let pieces = held.concat().len() as f64 / held.len() as f64;
    assert!(pieces < 1.5, "{pieces} pieces for each record");
}

#[test]
fn the_loader_finds_a_lost_name_and_is_not_misled_by_deletions() {
    let folder = tempfile::tempdir().unwrap();
    let catalogue = Catalogue::open(&folder.path().join("catalogue"), 32 << 20).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rows: BTreeMap<_, _> = (1..20_000)
        .map(|id| {
            (
                id,
                Row::of(&object(&mut rng, &format!("a/{id}")), Vec::new()),
            )
        })
        .collect();
    catalogue
        .transaction(|| {
            rows.iter()
                .try_for_each(|(&id, row)| catalogue.insert(id, row))
        })
        .unwrap();
    let mut load = |rows: &mut BTreeMap<u64, Row>| {
        let mut loader = Loader::default();
        while loader.step(&catalogue)?.is_some() {
            for (id, row) in (0..20).filter_map(|_| rows.remove_entry(&rng.u64(2..20_000))) {
                catalogue.delete(id, &row)?;
                loader.forget(id, &row);
            }
        }
        anyhow::Ok(())
    };
    load(&mut rows).unwrap();
    catalogue.delete(1, &rows[&1]).unwrap();
    catalogue.update(1, &rows[&1]).unwrap();
    assert!(is_damage(&load(&mut rows).unwrap_err()));
}
