//! The declaration of a connection tracking helper.

use tsfw_common::diagnostic::Result;
use tsfw_input::names::{TCP, UDP};
use tsfw_model::{Family, Helper};

use super::cursor::Cursor;
use super::types::HELPER_NAME;

/// The families of a helper that names none.
pub const ANY_FAMILY: u8 = Family::V4.bit() | Family::V6.bit();

/// Reads `type NAME protocol PROTOCOL` or `l3proto FAMILY` into `helper`.
pub fn option(mut cursor: Cursor<'_, '_>, helper: &mut Helper) -> Result<()> {
    const FAMILIES: [(&str, u8); 3] =
        [("ip", Family::V4.bit()), ("ip6", Family::V6.bit()), ("inet", ANY_FAMILY)];
    if cursor.eat("type") {
        helper.name = HELPER_NAME.value(&mut cursor)?;
        cursor.expect("protocol")?;
        let protocol = cursor.choose(&[("tcp", TCP), ("udp", UDP)]);
        helper.protocol = protocol.ok_or_else(|| cursor.expected("`tcp` or `udp`"))?;
    }
    if cursor.eat("l3proto") {
        let families = cursor.choose(&FAMILIES);
        helper.families = families.ok_or_else(|| cursor.expected("`ip`, `ip6` or `inet`"))?;
    }
    cursor.end()
}
