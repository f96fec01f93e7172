//! `MODULE`, for clients that probe for extensions. Holdfast loads none.

use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("module").doc("4.0.0", "Reports on modules, which Holdfast does not load."),
    Row::new("module|list", 2, list, "admin noscript", Keys::NONE).doc("4.0.0", "Lists the loaded modules: always none."),
    help::row("module|help", "5.0.0"),
];

fn list(_: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(0);
    Ok(())
}
