use std::fmt::Write;

use epsilon_commands::{Command, UNSUPPORTED, all};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
const MARKER: &str = "<!-- The rest is generated from the command table: UPDATE_GENERATED=1 cargo test generated -->\n";

fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| format!("`{}`", name.to_uppercase())).collect::<Vec<_>>().join(" ")
}

fn reference() -> Result<String, std::fmt::Error> {
    let mut page = String::from("\n## Supported\n\n| group | commands |\n|---|---|\n");
    for group in all().chunk_by(|a, b| a.group == b.group) {
        let mut names: Vec<_> = group.iter().map(|command| command.name).collect();
        names.sort_unstable();
        writeln!(page, "| {} | {} |", group[0].group.name(), listed(names.into_iter()))?;
    }
    let names = |wanted: fn(&&Command) -> bool| listed(all().iter().filter(wanted).map(|command| command.name));
    writeln!(page, "\n## Several keys\n")?;
    writeln!(
        page,
        "These are split between nodes when their keys are: {}.\n",
        names(|command| command.spread.is_some())
    )?;
    writeln!(
        page,
        "Any other command needs all of its keys on one node. Give them the same hash tag, as in `{{user:1}}:cart`."
    )?;
    writeln!(page, "\n## Not supported\n\nEach of these gets an error that says why.\n")?;
    writeln!(page, "| Epsilon has no | commands |\n|---|---|")?;
    for family in UNSUPPORTED {
        writeln!(page, "| {} | {} |", family.feature, listed(family.command_names()))?;
    }
    Ok(page)
}

#[test]
fn each_of_epsilons_own_commands_has_a_row_on_its_page() {
    let page = include_str!("../../../../docs/epsilon-commands.md").to_lowercase();
    for command in all().iter().filter(|command| command.name.starts_with("epsilon.")) {
        assert!(page.contains(&format!("\n| `{}", command.name)), "{}", command.name);
    }
}

#[test]
fn generated_command_reference_is_current() {
    let page = std::fs::read_to_string(PATH).unwrap();
    let (introduction, _) = page.split_once(MARKER).expect("the page has its marker");
    let expected = format!("{introduction}{MARKER}{}", reference().unwrap());
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(PATH, expected).unwrap();
    } else {
        assert!(page == expected, "docs/commands.md is stale: run UPDATE_GENERATED=1 cargo test generated");
    }
}
