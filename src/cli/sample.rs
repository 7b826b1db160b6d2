//! The `sample` command: a table to try meshgrad on.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::failure::{Done, Failure};
use crate::text;

const ROWS: usize = 1200;
/// Each with what it adds to the log odds.
const WARDS: [(&str, f64); 3] = [("general", 0.0), ("icu", 1.5), ("surgery", -0.5)];

#[derive(clap::Args)]
pub struct Arguments {
    /// The CSV file to make
    file: PathBuf,
}

pub fn write(Arguments { file }: &Arguments) -> Done {
    let mut draws = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut table = String::from("age,days,ward,readmitted\n");
    for _ in 0..ROWS {
        let (age, days): (u32, u32) = (draws.random_range(20..90), draws.random_range(1..15));
        let (ward, effect) = WARDS[draws.random_range(0..WARDS.len() as u32) as usize];
        let log_odds = -7.0 + 0.08 * f64::from(age) + 0.2 * f64::from(days) + effect;
        let readmitted =
            if draws.random_bool(1.0 / (1.0 + (-log_odds).exp())) { "yes" } else { "no" };
        table += &format!("{age},{days},{ward},{readmitted}\n");
    }
    let written = File::create_new(file).and_then(|mut out| out.write_all(table.as_bytes()));
    written.map_err(|cause| Failure::Usage(format!("{}: {cause}", file.display())))?;
    text::remark(format_args!("Wrote {ROWS} made-up patients to {}", file.display()));
    Ok(())
}
