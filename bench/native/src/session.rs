//! How this program is told what to measure, and when.
//!
//! Without arguments, the request is all of standard input, and is measured once. With `--in-turns`
//! it is framed by COBS, and an empty line answers it once the allocator is set up. Each line that
//! follows then starts one more measurement, with the same allocator and threads.

use std::env;
use std::io::{self, BufRead, Read, Write};

use anyhow::{Context, Result, bail};
use lab::bench::NativeRequest;

const ADVICE: &str = "run this through `cargo xtask bench --mode native`";

pub struct Session {
    pub request: NativeRequest,
    in_turns: bool,
}

impl Session {
    /// Reads the arguments and the request.
    pub fn open() -> Result<Self> {
        let in_turns = match &Vec::from_iter(env::args_os().skip(1))[..] {
            [] => false,
            [flag] if flag == "--in-turns" => true,
            _ => bail!("the only argument is --in-turns; {ADVICE}"),
        };
        let mut input = Vec::new();
        let request = if in_turns {
            io::stdin().lock().read_until(0, &mut input)?;
            postcard::from_bytes_cobs(&mut input)
        } else {
            io::stdin().read_to_end(&mut input)?;
            postcard::from_bytes(&input)
        };
        Ok(Self { request: request.context(ADVICE)?, in_turns })
    }

    /// Prints what `measure` gives, each time that it is due.
    pub fn serve(&self, measure: &dyn Fn() -> Result<Vec<f64>>) -> Result<()> {
        let answer = || -> Result<()> {
            Ok(measure()?.iter().try_for_each(|value| writeln!(io::stdout(), "{value}"))?)
        };
        if !self.in_turns {
            return answer();
        }
        writeln!(io::stdout())?;
        for line in io::stdin().lines() {
            line?;
            answer()?;
        }
        Ok(())
    }
}
