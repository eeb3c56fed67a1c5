//! Approximate nearest-neighbour search by binary quantisation. A *sketch* is the quantised copy of
//! a block of vectors, from which their similarity to a query is estimated.
//!
//! 100,000 vectors of 1,536 floats are 600 MB, too much to read for each search. A sketch has one
//! bit for each float: whether it is above the block's mean. Taking the mean off first matters for
//! the models whose vectors all point in much the same direction.
//!
//! With `r` for a vector less the mean `m`, its similarity to a query `q` is
//! `q·m + m·r + (q − m)·r`. Only the last term is estimated, from the signs of `r`.
//!
//! A sketch is the mean, then for each vector its passage's id, its text's hash, `m·r`, the average
//! size of `r`'s values, and the bits. Numbers are little-endian.

use super::index::{PassageId, TextHash};

/// The bytes of an entry before its bits.
const FIXED_BYTES: usize = 8 + 16 + 4 + 4;

pub struct PassageVector {
    pub passage: PassageId,
    pub hash: TextHash,
    pub values: Vec<f32>,
}

/// A passage's similarity to a query, as far as its sketch tells.
pub struct Estimate {
    pub passage: PassageId,
    pub hash: TextHash,
    pub similarity: f32,
}

/// Makes the sketch of these vectors, which must all be of one size.
pub fn build(vectors: &[PassageVector]) -> Vec<u8> {
    let mut mean = vec![0.0; vectors.first().map_or(0, |vector| vector.values.len())];
    for vector in vectors {
        for (sum, value) in mean.iter_mut().zip(&vector.values) {
            *sum += value / vectors.len() as f32;
        }
    }
    let mut sketch: Vec<u8> = mean.iter().flat_map(|value| value.to_le_bytes()).collect();
    for PassageVector { passage, hash, values } in vectors {
        let residual = difference(values, &mean);
        let size = residual.iter().map(|value| value.abs()).sum::<f32>() / residual.len() as f32;
        sketch.extend(passage.to_le_bytes());
        sketch.extend(hash);
        sketch.extend(dot(&mean, &residual).to_le_bytes());
        sketch.extend(size.to_le_bytes());
        sketch.extend(residual.chunks(8).map(sign_bits));
    }
    sketch
}

/// Adds an estimate for each vector in the sketch.
pub fn estimate(sketch: &[u8], query: &[f32], estimates: &mut Vec<Estimate>) {
    let Some((mean, entries)) = sketch.split_at_checked(query.len() * 4) else { return };
    let mean = floats(mean);
    let base = dot(query, &mean);
    let tables: Vec<_> = difference(query, &mean).chunks(8).map(signed_sums).collect();
    let entries = entries.chunks_exact(FIXED_BYTES + tables.len());
    estimates.extend(entries.filter_map(|entry| {
        let (passage, rest) = entry.split_first_chunk()?;
        let (hash, rest) = rest.split_first_chunk()?;
        let (along_mean, rest) = rest.split_first_chunk()?;
        let (size, bits) = rest.split_first_chunk()?;
        let estimated = f32::from_le_bytes(*size) * look_up(&tables, bits);
        Some(Estimate {
            passage: PassageId::from_le_bytes(*passage),
            hash: *hash,
            similarity: base + f32::from_le_bytes(*along_mean) + estimated,
        })
    }));
}

fn sign_bits(values: &[f32]) -> u8 {
    values.iter().enumerate().map(|(bit, value)| u8::from(*value > 0.0) << bit).sum()
}

/// For each byte, the sum of up to eight values with the signs that its bits give.
fn signed_sums(values: &[f32]) -> [f32; 256] {
    let mut sums = [-values.iter().sum::<f32>(); 256];
    for (bit, value) in values.iter().enumerate() {
        let (without, with) = sums.split_at_mut(1 << bit);
        for (with, without) in with.iter_mut().zip(without) {
            *with = *without + 2.0 * value;
        }
    }
    sums
}

/// This is where a search spends its time. Four sums need not wait for each other, as one would.
fn look_up(tables: &[[f32; 256]], bits: &[u8]) -> f32 {
    let (table_groups, last_tables) = tables.as_chunks::<4>();
    let (bit_groups, last_bits) = bits.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (tables, bits) in table_groups.iter().zip(bit_groups) {
        sums[0] += tables[0][usize::from(bits[0])];
        sums[1] += tables[1][usize::from(bits[1])];
        sums[2] += tables[2][usize::from(bits[2])];
        sums[3] += tables[3][usize::from(bits[3])];
    }
    let rest = last_tables.iter().zip(last_bits).map(|(table, bits)| table[usize::from(*bits)]);
    sums.into_iter().chain(rest).sum()
}

pub fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect()
}

fn difference(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[test]
fn the_nearest_vectors_are_among_the_best_estimates_even_if_all_point_one_way() {
    let mut random = fastrand::Rng::with_seed(1);
    // 100 is no multiple of a byte's bits, and every value is positive.
    let mut draw = || (0..100).map(|_| 3.0 + random.f32()).collect::<Vec<_>>();
    let vectors: Vec<_> =
        (0..1000).map(|passage| PassageVector { passage, hash: [0; 16], values: draw() }).collect();
    let query = draw();
    let mut estimates = Vec::new();
    estimate(&build(&vectors), &query, &mut estimates);
    estimates.sort_by(|a, b| b.similarity.total_cmp(&a.similarity));

    let mut exact: Vec<_> =
        vectors.iter().map(|it| (dot(&query, &it.values), it.passage)).collect();
    exact.sort_by(|a, b| b.0.total_cmp(&a.0));
    for (_, passage) in &exact[..10] {
        assert!(estimates[..20].iter().any(|estimate| estimate.passage == *passage));
    }
}
