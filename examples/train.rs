//! Trains from a config file: `cargo run --release --example train -- configs/paper.toml`.

use meshgrad::{Builder, Config};

fn main() -> meshgrad::Result<()> {
    env_logger::init();
    let config = std::env::args().nth(1).map_or_else(|| Ok(Config::default()), Config::load)?;
    let outcome = Builder::from_config(config).run()?;
    println!("{:#?}", outcome.summary());
    Ok(())
}
