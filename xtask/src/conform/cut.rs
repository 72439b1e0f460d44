//! Cuts a script down to a few commands that still show a difference.
//!
//! A boot of Linux costs seconds and a script next to nothing, so each round tries many cuts in one
//! boot: first each piece of the script on its own, then those that worked, together.

use anyhow::Result;
use lab::script::{Script, Session, host_heap};
use slub_tools::output;

use super::difference::{Difference, Verdict};

/// The most scripts in one boot.
const MOST_PIECES: usize = 256;
const MOST_ROUNDS: usize = 24;

/// A smaller script that still differs. `compare` runs several scripts on both allocators.
pub fn cut_down(
    mut best: Difference,
    compare: impl Fn(&[String]) -> Result<Vec<Verdict>>,
) -> Result<Difference> {
    let mut piece = best.commands.len().div_ceil(16);
    for _ in 0..MOST_ROUNDS {
        output::note(format_args!("Cutting down {} commands", best.commands.len()));
        let finest = best.commands.len().div_ceil(MOST_PIECES).max(1);
        piece = piece.max(finest);
        match cut_once(&best.commands, piece, &compare)? {
            Some(smaller) => best = smaller,
            None if piece == finest => match narrow_once(&best.commands, &compare)? {
                Some(narrower) => best = narrower,
                None => break,
            },
            None => {}
        }
        piece /= 2;
    }
    Ok(best)
}

fn cut_once(
    commands: &[String],
    piece: usize,
    compare: impl Fn(&[String]) -> Result<Vec<Verdict>>,
) -> Result<Option<Difference>> {
    // The first command names the machine, and stays.
    let Some((machine, rest)) = commands.split_first() else { return Ok(None) };
    let without = |cut: &[usize]| {
        let kept = rest.chunks(piece).enumerate().filter(|(index, _)| !cut.contains(index));
        accepted([machine].into_iter().chain(kept.flat_map(|(_, lines)| lines)))
    };
    let pieces = 0..rest.len().div_ceil(piece);
    let alone =
        compare(&pieces.clone().map(|index| without(&[index])).collect::<Result<Vec<_>>>()?)?;

    let spare = Vec::from_iter(pieces.filter(|&index| matches!(alone[index], Ok(Some(_)))));
    let together: Result<Vec<_>> =
        (2..=spare.len()).map(|count| without(&spare[..count])).collect();
    let together = compare(&together?)?;
    // A cut that crashes Linux shows no difference.
    let found = alone.into_iter().chain(together).filter_map(|verdict| verdict.ok()?);
    Ok(found.min_by_key(|found| found.commands.len()))
}

/// Leaves one bulk call with half its objects, or only one, which lets more commands be cut.
fn narrow_once(
    commands: &[String],
    compare: impl Fn(&[String]) -> Result<Vec<Verdict>>,
) -> Result<Option<Difference>> {
    let mut scripts = Vec::new();
    for (index, command) in commands.iter().enumerate() {
        let words = Vec::from_iter(command.split(' '));
        let (call, objects) = match words[..] {
            ["alloc_bulk", _, _, _, ..] => words.split_at(2),
            ["free_bulk", _, _, ..] => words.split_at(1),
            _ => continue,
        };
        let (front, back) = objects.split_at(objects.len() / 2);
        for kept in [&front[..1], &back[back.len() - 1..], front, back] {
            let narrowed = [call, kept].concat().join(" ");
            let (before, after) = (&commands[..index], &commands[index + 1..]);
            scripts.push(accepted(before.iter().chain([&narrowed]).chain(after))?);
        }
    }
    scripts.truncate(MOST_PIECES);
    let verdicts = if scripts.is_empty() { Vec::new() } else { compare(&scripts)? };
    let found = verdicts.into_iter().filter_map(|verdict| verdict.ok()?);
    Ok(found.min_by_key(|found| found.commands.iter().map(String::len).sum::<usize>()))
}

/// The script of these commands, less those that a cut has left without their cache or variable.
fn accepted<'a>(commands: impl Iterator<Item = &'a String>) -> Result<String> {
    let text = String::from_iter(commands.flat_map(|command| [command, "\n"]));
    let script = Script::parse(&text)?;
    let heap = host_heap(script.shape())?;
    let mut session = Session::new(&heap, heap.platform());
    let kept = script.lines().filter_map(|(_, line)| {
        session.execute(&line.command?).ok()?;
        Some(line.echo + "\n")
    });
    Ok(kept.collect())
}

#[cfg(test)]
mod tests {
    use lab::script::{Shape, generate};

    use super::*;
    use crate::conform::difference::ours;

    #[test]
    fn a_long_script_is_cut_to_the_commands_that_matter() {
        // A Linux that differs only in a free to another CPU's slab.
        let compare = |texts: &[String]| {
            let transcripts = texts.iter().map(|text| ours(Script::parse(text).unwrap()));
            let differ = |ours: String| Difference::find(&ours, &ours.replace("free_frozen", "x"));
            Ok(Vec::from_iter(transcripts.map(differ).map(Ok)))
        };
        let heap = host_heap(Shape::new(2, 1).unwrap()).unwrap();
        let long = generate(Session::new(&heap, heap.platform()), 1, 1000);
        let found = compare(&[long]).unwrap().remove(0).unwrap().unwrap();
        assert!(found.commands.len() > 50, "{found}");

        let small = cut_down(found, compare).unwrap();
        assert!(small.commands.len() <= 7, "{:#?}", small.commands);
        assert!(small.to_string().contains("free_frozen"), "{small}");
    }
}
