//! Bundles the Lua modules into one library of Redis Functions, which Redis builds once rather than on each call.
//!
//! Redis stores a library as data, and refuses to load one when it is full or its user lacks the right. The same
//! bundle then runs through EVAL, more slowly.

use crate::schema::{
    codes, constants, layouts, lua, scripts,
    signature::{Flag, Signature},
};
use std::sync::LazyLock;
use tallyhook_core::ids;

macro_rules! modules {
    ($($name:literal)*) => { &[$((concat!("lib.", $name), include_str!(concat!("../lua/lib/", $name, ".lua")))),*] };
}
const MODULES: &[(&str, &str)] = modules!(
    "admission" "archive" "backlog" "chores" "commands" "commit" "describe" "dispatch" "events" "facts" "forgetting"
    "from_format_1" "from_format_2" "gaps" "history" "holes" "ids" "items" "journal" "keys" "lease" "lifecycle"
    "listings" "metering" "numbering" "outages" "pacing" "pause" "phases" "policy" "provenance" "queue" "records"
    "replaying" "replays" "restoring" "search" "seeding" "sessions" "settle" "shares" "statuses" "subscriptions"
    "tenants" "transaction" "trimming" "unparking" "usage" "withholding"
);

pub(crate) struct Library {
    bundle: String,
    /// Part of every name, so that two versions can run side by side.
    version: String,
}

pub(crate) static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
    let mut bundle = include_str!("../lua/loader.lua").to_owned();
    let mut add = |name: &str, source: &str| {
        let code = source.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("--"));
        bundle += &format!("sources['{name}'] = function()\n{}\nend\n", code.collect::<Vec<_>>().join("\n"));
    };
    add("constants", &constants::lua());
    codes::modules().into_iter().chain(layouts::ALL.iter().map(lua::layout)).for_each(|(name, text)| add(&name, &text));
    MODULES.iter().for_each(|(name, source)| add(name, source));
    for (signature, source) in scripts::ALL {
        add(&format!("scripts.{}", signature.name), source);
        add(&format!("signatures.{}", signature.name), &format!("return {}", lua::signature(signature)));
    }
    Library { version: hex::encode(&ids::digest(&[bundle.as_bytes()])[..6]), bundle }
});

fn run(signature: &Signature, keys: &str, arguments: &str) -> String {
    format!("return require('lib.dispatch')(require('signatures.{}'), {keys}, {arguments})", signature.name)
}

impl Library {
    pub fn function_name(&self, signature: &Signature) -> String {
        format!("tallyhook_{}_{}", self.version, signature.name)
    }

    /// For FUNCTION LOAD.
    pub fn source(&self) -> String {
        let register = |(signature, _): &(&Signature, &str)| {
            let flags = if signature.flags.contains(&Flag::NeedsMemory) { "" } else { "'allow-oom'" };
            let name = self.function_name(signature);
            let body = run(signature, "keys", "argv");
            format!(
                "redis.register_function{{ function_name = '{name}', flags = {{ {flags} }}, \
                 callback = function(keys, argv) {body} end }}\n"
            )
        };
        let functions: String = scripts::ALL.iter().map(register).collect();
        format!("#!lua name=tallyhook_{}\n{}{functions}", self.version, self.bundle)
    }

    /// One script's source for EVAL, and its hash.
    pub fn standalone(signature: &Signature) -> &'static (String, String) {
        static ALL: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
            let standalone = |(signature, _): &(&Signature, &str)| {
                let flags = if signature.flags.contains(&Flag::NeedsMemory) { "" } else { " flags=allow-oom" };
                let source = format!("#!lua{flags}\n{}{}", LIBRARY.bundle, run(signature, "KEYS", "ARGV"));
                let hash = redis::Script::new(&source).get_hash().to_owned();
                (source, hash)
            };
            scripts::ALL.iter().map(standalone).collect()
        });
        &ALL[scripts::ALL.iter().position(|(one, _)| one.name == signature.name).expect("every script is in ALL")]
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_check_of_rights_lists_every_command_that_a_script_calls() {
        let listed = include_str!("../lua/scripts/check_rights.lua");
        let called = super::LIBRARY.bundle.split("redis.call('").skip(1).filter_map(|rest| rest.split('\'').next());
        // Without INFO, nothing starts at all.
        let is_missing = |command: &&str| *command != "INFO" && !listed.contains(&format!("'{command}'"));
        assert_eq!(Vec::from_iter(called.filter(is_missing)), [""; 0]);
    }
}
