//! The order in which the allocators of a pass take their samples.

use std::time::Duration;

use anyhow::Result;

/// How many samples an allocator takes in a pass, at most.
#[derive(Clone, Copy)]
pub struct Turns {
    pub most: usize,
    /// It takes no more once its turns have lasted this long, which spares waiting for slow ones.
    pub budget: Duration,
}

impl Turns {
    pub const ONE: Self = Self { most: 1, budget: Duration::MAX };

    /// The samples of each of `players`. `take_turn` gives one, and how long it took. Each turn starts
    /// with the next player, so that none always runs first.
    pub fn play<P>(
        self,
        players: &mut [P],
        mut take_turn: impl FnMut(&mut P) -> Result<(f64, Duration)>,
    ) -> Result<Vec<Vec<f64>>> {
        let count = players.len();
        let (mut samples, mut spent) = (vec![Vec::new(); count], vec![Duration::ZERO; count]);
        for player in (0..self.most).flat_map(|turn| (turn..turn + count).map(|n| n % count)) {
            if spent[player] < self.budget {
                let (sample, length) = take_turn(&mut players[player])?;
                samples[player].push(sample);
                spent[player] += length;
            }
        }
        Ok(samples)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn players_rotate_and_a_slow_one_drops_out() {
        let (turns, mut order) =
            (Turns { most: 3, budget: Duration::from_secs(10) }, String::new());
        let samples = turns.play(&mut [('a', 1), ('b', 5), ('c', 1)], |&mut (name, seconds)| {
            order.push(name);
            Ok((order.len() as f64, Duration::from_secs(seconds)))
        });
        assert_eq!(order, "abcbcaca");
        assert_eq!(samples.unwrap(), [&[1.0, 6.0, 8.0][..], &[2.0, 4.0], &[3.0, 5.0, 7.0]]);
    }
}
