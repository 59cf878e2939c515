//! A host that has tsfw installed, and gets its rules as an image.

use tsfw_kit::host::Host;
use tsfw_kit::network::Network;
use tsfw_kit::network::Reach::{Dropped, Passed};
use tsfw_kit::network::Service::Ping;
use tsfw_kit::nft;
use tsfw_kit::prefix::Family;

#[test]
fn the_module_is_loaded_on_demand() {
    let host = Host::alone();
    host.dir.write("rules", nft::chain("input", "accept", "drop"));
    let installed = "/lib/modules/$(uname -r)/tsfw.ko";
    host.unload_module();
    let absent = host.tsctl("load rules");
    host.sh(&format!("mkdir -p $(dirname {installed}); cp /tsfw.ko {installed}; depmod")).ok();
    let offline = host.sh("tsctl check rules; tsctl doctor || :; test ! -e /sys/module/tsfw");
    let loaded = host.tsctl("load rules");
    host.sh(&format!("rm {installed}; depmod; test -e /sys/module/tsfw || insmod /tsfw.ko")).ok();

    absent.fails(1, &["module", "tsctl doctor"]);
    assert!(offline.ok().contains("installed; the kernel loads it"));
    loaded.ok();
    assert_eq!(host.show().rules.len(), 1);
    assert_eq!(host.tsctl("doctor --json").json::<serde_json::Value>()["ready"], true);
}

#[test]
fn an_image_finds_its_interfaces_on_the_target() {
    for selector in ["iif", "iifname"] {
        let net = Network::around(Host::new());
        let builder = net.gateway.another();
        builder.dir.write("rules", nft::chain("input", "accept", &format!("{selector} wan drop")));
        builder.tsctl("compile rules -o without").ok();
        builder.ip("link add wan type dummy");
        builder.tsctl("compile rules -o with").ok();
        assert!(builder.dir.read("with") == builder.dir.read("without"));

        net.gateway.load(builder.dir.read("with"));
        let reach =
            [&net.client, &net.server].map(|from| from.reach(&net.gateway, Family::V4, Ping));
        assert_eq!(reach, [Passed, Dropped], "{selector}");
    }
}
