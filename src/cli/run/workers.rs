//! The arguments that make a process one worker of several.

use meshgrad::Builder;

use crate::failure::Failure;

#[derive(clap::Args)]
pub struct Workers {
    /// Run as one of several workers, through this NATS server; may be repeated. Credentials come
    /// from NATS_TOKEN, NATS_USER and NATS_PASSWORD, or NATS_CREDS
    #[arg(long, value_name = "URL", requires = "worker")]
    nats: Vec<String>,
    /// Which share of the nodes to host, counted from 0
    #[arg(long, value_name = "I/N", requires = "nats", value_parser = share)]
    worker: Option<(u32, u32)>,
}

fn share(text: &str) -> Result<(u32, u32), &'static str> {
    let numbers = text.split_once('/').and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
    numbers.filter(|(i, n)| i < n).ok_or("write it as I/N with I below N, such as 0/3")
}

impl Workers {
    pub fn join(&self, builder: Builder) -> Result<Builder, Failure> {
        match self.worker {
            None => Ok(builder),
            #[cfg(feature = "nats")]
            Some((worker, workers)) => Ok(builder.nats(&self.nats, worker, workers)),
            #[cfg(not(feature = "nats"))]
            Some(_) => {
                Err(Failure::Usage("this meshgrad was built without the `nats` feature".into()))
            }
        }
    }
}
