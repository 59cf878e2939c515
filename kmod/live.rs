// SPDX-License-Identifier: GPL-2.0

//! What a packet finds when it comes to one of our hooks.

use kernel::sync::Arc;

use crate::attachment::Attachment;
use crate::events::Events;
use crate::ruleset::Ruleset;

/// A ruleset with all that its packets need.
pub(crate) struct Live {
    pub(crate) generation: u64,
    pub(crate) ruleset: Ruleset,
    pub(crate) attachment: Attachment,
    pub(crate) events: Arc<Events>,
}
