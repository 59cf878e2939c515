//! `load` and `flush`: replace or remove the live ruleset.

use clap::Args;
use serde_json::json;

use super::check::Figures;
use super::output::Output;
use super::Sources;
use crate::diagnostic::Result;
use crate::kernel::Client;

#[derive(Args)]
#[command(group = Sources::required())]
pub struct Load {
    #[command(flatten)]
    sources: Sources,
}

impl Load {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let image = self.sources.build(out)?.image;
        let figures = Figures::new(&image.catalog()?);
        crate::warn::lockout(&image, false)?.iter().for_each(|warning| out.warn(warning));
        let generation = Client::open()?.load(&image)?;
        out.either(
            &json!({ "generation": generation }),
            format_args!("loaded {} as generation {generation}", figures.contents()),
        )
    }
}

pub fn flush(out: &mut Output) -> Result<()> {
    Client::open()?.flush()?;
    out.either(&json!({ "generation": 0 }), "no ruleset is loaded now")
}
