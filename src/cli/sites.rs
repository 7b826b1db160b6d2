//! The `key` and `sites` commands.

use std::io::{self, Write};
use std::path::PathBuf;

use meshgrad::SiteKey;

use crate::failure::{Done, Failure};
use crate::text;

#[derive(clap::Args)]
pub struct KeyArguments {
    /// The file for the private key, which stays at the site
    file: PathBuf,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A text table with a header and one row a line, such as a CSV file
    file: PathBuf,
    /// The column to predict
    #[arg(long, value_name = "COLUMN")]
    target: String,
    /// How many sites share the rows
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(2..=100))]
    count: u16,
    /// The folder to make, which gets one for each site
    #[arg(long, value_name = "DIR", default_value = "sites")]
    out: PathBuf,
    /// The first site's port on this machine; the others get the next ones
    #[arg(long, default_value_t = 7400, value_parser = clap::value_parser!(u16).range(1..=65000))]
    port: u16,
}

pub fn key(arguments: &KeyArguments) -> Done {
    Ok(writeln!(io::stdout(), "{}", SiteKey::create(&arguments.file)?.public())?)
}

pub fn set_up(arguments: &Arguments) -> Done {
    let Arguments { file, target, count, out, port } = arguments;
    let at =
        |path: &PathBuf, cause: io::Error| Failure::Usage(format!("{}: {cause}", path.display()));
    // Reading it as a run would refuses a wrong target before anything is written.
    let mut config = meshgrad::Config::default();
    config.set(&format!("data.path={}", toml::Value::from(file.to_string_lossy().into_owned())))?;
    config.set(&format!("data.target={}", toml::Value::from(target.as_str())))?;
    config.choose_from_data()?;
    let kind = crate::settings::table(&config)["model"]["kind"].clone();
    let table = std::fs::read_to_string(file).map_err(|cause| at(file, cause))?;
    let mut lines = table.lines();
    let (header, rows) = (lines.next().unwrap_or_default(), Vec::from_iter(lines));
    if rows.len() < usize::from(*count)
        || rows.iter().any(|row| !row.matches('"').count().is_multiple_of(2))
    {
        return Err(Failure::Usage(format!(
            "{}: `sites` needs one row a line, and a row for each site",
            file.display()
        )));
    }
    std::fs::create_dir(out).map_err(|cause| at(out, cause))?;

    let folder = |site: u16| out.join(format!("site{}", site + 1));
    let mut keys = Vec::new();
    for site in 0..*count {
        std::fs::create_dir(folder(site)).map_err(|cause| at(&folder(site), cause))?;
        keys.push(SiteKey::create(folder(site).join("site.key"))?.public());
    }
    writeln!(io::stdout(), "Run each of these, in any order:")?;
    for site in 0..*count {
        let mut ring = vec![(site + count - 1) % count, (site + 1) % count];
        ring.dedup();
        let mut config = format!(
            "[peer]\nname = \"site{}\"\nkey = \"site.key\"\nlisten = \"127.0.0.1:{}\"\nneighbors = [\n",
            site + 1,
            port + site
        );
        for other in ring {
            config += &format!(
                "  {{ key = \"{}\", address = \"127.0.0.1:{}\" }},\n",
                keys[usize::from(other)],
                port + other
            );
        }
        config += &format!(
            "]\n\n[data]\npath = \"rows.csv\"\ntarget = {}\n\n[model]\nkind = {kind}\n",
            toml::Value::from(target.as_str())
        );
        let own = rows.iter().skip(site.into()).step_by((*count).into());
        let own: String =
            [&header].into_iter().chain(own).map(|line| format!("{line}\n")).collect();
        for (name, content) in [("site.toml", config), ("rows.csv", own)] {
            let path = folder(site).join(name);
            std::fs::write(&path, content).map_err(|cause| at(&path, cause))?;
        }
        let [config, results] = ["site.toml", "results"]
            .map(|name| text::shell_word(&folder(site).join(name).to_string_lossy()));
        writeln!(io::stdout(), "meshgrad run {config} --out {results} &")?;
    }
    Ok(())
}
