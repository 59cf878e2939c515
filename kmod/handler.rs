// SPDX-License-Identifier: GPL-2.0

//! Where packets enter the module: the function behind each netfilter hook.

use crate::hooks::Entry;
use crate::host::KernelHost;
use crate::live::Live;
use crate::sys::cpu::Cpu;
use crate::sys::netfilter::{Answer, Filter};
use crate::sys::rcu::Reader;
use crate::sys::skb::Packet;
use crate::transition;

/// Leads the packets of one hook to its base chains in whichever ruleset is live.
pub(crate) struct Handler {
    pub(crate) live: Reader<Live>,
    /// The index by which rulesets know the hook.
    pub(crate) index: usize,
}

impl Handler {
    #[inline(always)]
    fn find<'a>(&self, packet: Packet<'a>, cpu: &'a Cpu) -> Option<(KernelHost<'a>, &'a Entry)> {
        let live = self.live.get(cpu)?;
        Some((KernelHost { packet, cpu, live, hook: self.index }, live.attachment.hooks.get(self.index)?))
    }
}

impl Filter for Handler {
    #[inline(always)]
    fn inbound<'a>(&self, packet: Packet<'a>, cpu: &'a Cpu) -> Answer {
        let Some((mut host, hook)) = self.find(packet, cpu) else { return Answer::ACCEPT };
        host.filter(&hook.chains)
    }

    #[inline(always)]
    fn outbound<'a>(&self, mut packet: Packet<'a>, cpu: &'a Cpu) -> Answer {
        if let Some(live) = self.live.announced(cpu) {
            match transition::preview(KernelHost { packet, cpu, live, hook: self.index }, self.index) {
                Ok(passed) => packet = passed,
                Err(answer) => return answer,
            }
        }
        match self.find(packet, cpu) {
            None => Answer::ACCEPT,
            Some((mut host, hook)) if hook.reroutes => host.run_all(&hook.chains, false),
            Some((mut host, hook)) => host.filter(&hook.chains),
        }
    }

    fn nat<'a>(&self, packet: Packet<'a>, cpu: &'a Cpu) -> Answer {
        let Some((mut host, hook)) = self.find(packet, cpu) else { return Answer::ACCEPT };
        host.run_all(&hook.chains, true)
    }
}
