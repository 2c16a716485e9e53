use base64::prelude::{BASE64_STANDARD, Engine};
use encoding_rs::{SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use epsilon_control::message::Password;
use epsilon_control::origin::{OriginSource, Table};
use epsilon_origin::Origin;
use epsilon_origin::file::{Cause, read_keys, read_table};

use crate::{budget, eventually, fetch, spec};

const CLEAN: &str = "code,short_name\nAT,Österreich\nCI,\"Côte d'Ivoire, \"\"la\"\"\nRépublique\"\n";

fn table(value_column: Option<&str>) -> Table {
    Table { file_name: "countries".into(), key_column: "code".into(), value_column: value_column.map(Into::into) }
}

/// Each row as `key=value`.
fn read(bytes: impl AsRef<[u8]>, value_column: Option<&str>) -> Result<Vec<String>, (usize, Cause)> {
    let rows = read_table(bytes.as_ref(), &table(value_column)).map_err(|error| (error.line, error.cause))?;
    Ok(rows.iter().map(|(key, value)| format!("{key}={value}")).collect())
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let mut forms = vec![text.into(), marked.clone().into(), WINDOWS_1252.encode(text).0.into()];
    forms.push(marked.chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect());
    for text in [text, &marked] {
        forms.extend([u16::to_le_bytes, u16::to_be_bytes].map(|unit| text.encode_utf16().flat_map(unit).collect()));
    }
    forms
}

#[test]
fn every_way_of_saving_a_table_gives_the_clean_result() {
    let separated = |separator| CLEAN.replace(", ", "\0").replace(',', separator).replace('\0', ", ");
    let layouts = [
        CLEAN.to_owned(),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        separated(";"),
        separated("\t"),
        separated(" , "),
        format!("sep=^\n{}", separated("^")),
        format!("\n\"Countries, by code\",,\nCode\n,,\n{CLEAN}\n,\n  \n"),
        CLEAN.replace("code,short_name", " CODE ,\"Short Name\",notes,,"),
        CLEAN.replace("reich\n", "reich,,\n"),
        format!("{CLEAN}{CLEAN}"),
        format!("```csv\n{CLEAN}```\n"),
        r#"{"code":"AT","short_name":"Österreich"}

           {"Short Name":"Côte d'Ivoire, \"la\"\nRépublique","CODE":"CI"}
           {"code":"XX","short_name":null}"#
            .to_owned(),
    ];
    for layout in layouts {
        for bytes in encodings(&layout) {
            let rows = read(&bytes, Some("short_name")).unwrap_or_else(|flaw| panic!("{flaw:?} in {layout}"));
            assert_eq!(rows, ["AT=Österreich", "CI=Côte d'Ivoire, \"la\"\nRépublique"], "{layout}");
        }
    }
}

#[test]
fn other_code_pages_are_read_when_there_is_enough_to_go_by() {
    for (encoding, name) in [(WINDOWS_1251, "Российская Федерация"), (SHIFT_JIS, "にほんこく、日本国のなまえ")]
    {
        let bytes = encoding.encode(&format!("code,name\nXX,{name}\n")).0.into_owned();
        assert_eq!(read(bytes, Some("name")), Ok(vec![format!("XX={name}")]));
    }
    let scant = WINDOWS_1250.encode("code,name\nPL,Polska\nBY,Białoruś\n").0;
    assert_eq!(read(scant, Some("name")), Err((3, Cause::UnknownCodePage)));
}

#[test]
fn without_a_value_column_the_value_is_the_row_as_json() {
    assert_eq!(
        read("name;code;note\nA \"b\";007\n", None).unwrap(),
        [r#"007={"name":"A \"b\"","code":"007","note":""}"#]
    );
    let line = r#"{"z":1.10,"code":123456789012345678901234567890}"#;
    assert_eq!(read(line, None).unwrap(), [format!("123456789012345678901234567890={line}")]);
    let wide = format!("code,{}\n{}", "n".repeat(100_000), "a,b\n".repeat(1000));
    assert!(matches!(read(wide, None), Err((_, Cause::TooLarge(_)))));
}

#[test]
fn what_cannot_be_read_for_sure_is_refused_with_its_line_and_cause() {
    let cases: [(&[u8], usize, Cause); 17] = [
        (b" \n", 1, Cause::Empty),
        (b"code,name\nAT,Austria\nBE,Belgium\0\n", 3, Cause::Nul),
        (b"PK\x03\x04", 1, Cause::Binary),
        (b"code,name\r\nA,\xc3\xa9\xc3\xa9\r\nB,\xe9\r\n", 3, Cause::Malformed("UTF-8")),
        (b"Title\ncode;label\n", 2, Cause::NoColumn("name".into())),
        (b"code,name,name\n", 1, Cause::SameName(2, 3)),
        (b"code,name\nA,\"x\ny\"\nB,\"open\nC,z\n", 4, Cause::UnclosedQuote),
        (b"code,name\nA,\"open\nB,\"z\"\n", 2, Cause::TextAfterQuote),
        (b"code,name\nKR,Korea, South\n", 2, Cause::TooManyFields { found: 3, expected: 2 }),
        (b"code,name\nA,x\nTotal: 1\n", 3, Cause::TooFewFields { found: 1, expected: 2 }),
        (b"code,name\nA,1\nTotal,1\n,\n", 3, Cause::Totals),
        (b"code,name\n,x\n", 2, Cause::EmptyKey),
        (b"code,name\nA,x\n\nA,y\n", 4, Cause::DuplicateKey(2)),
        (b"{\"code\":1,\"name\":2}\n{\"code\":", 2, Cause::NotJson(8)),
        (b"[\n{\"code\":1,\"name\":2},\n", 1, Cause::JsonArray),
        (b"{\"code\":1}", 1, Cause::NoField("name".into())),
        (b"{\"code\":[],\"name\":2}", 1, Cause::KeyNotText),
    ];
    for (bytes, line, cause) in cases {
        assert_eq!(read(bytes, Some("name")), Err((line, cause)));
    }
}

#[test]
fn a_list_gives_each_key_once_and_in_order() {
    for bytes in encodings("sep=,\r\n zèbre \r\n\r\n\"a,\"\"b\"\"\"\r{user}:1\nzèbre") {
        assert_eq!(read_keys(&bytes, "top").unwrap(), ["zèbre", "a,\"b\"", "{user}:1"]);
    }
    for saved in ["a,\nb,\n,\n", "\"a\";;\nb;;", "```\na\nb\n```", "Top keys\n\na\n# From May\nb"] {
        assert_eq!(read_keys(saved.as_bytes(), "top").unwrap(), ["a", "b"], "{saved}");
    }
    assert_eq!(read_keys(b"a\nb,c\nd,", "top").unwrap_err().line, 2);
    assert_eq!(read_keys(b"a\nb\nc,d", "top").unwrap(), ["a", "b", "c,d"]);
    for (text, cause) in [("\"a\",\"1\"\nb,2", Cause::SeveralColumns), ("\"a\nb\"", Cause::UnclosedQuote)] {
        assert_eq!(read_keys(text.as_bytes(), "top").unwrap_err().cause, cause);
    }
    for other in ["[\"a\",\"b\"]", "<!DOCTYPE html>", "a\t12"] {
        assert!(matches!(read_keys(other.as_bytes(), "top").unwrap_err().cause, Cause::NotAList(_)));
    }
}

#[tokio::test]
async fn a_file_origin_answers_by_id_and_a_bad_one_is_a_fault_before_any_fetch() {
    let origin = |text: &str| {
        let content = Password(BASE64_STANDARD.encode(text));
        Origin::new(&spec(OriginSource::File { table: table(None), content }), budget())
    };
    let good = origin(CLEAN);
    let fetched = fetch(&good, "AT").await.unwrap().unwrap();
    assert_eq!(fetched.value, r#"{"code":"AT","short_name":"Österreich"}"#);
    assert_eq!(fetched.content_type.as_deref(), Some("application/json"));
    assert_eq!(fetch(&good, "at").await, Ok(None));

    let bad = origin("code,name\nAT,\"secret");
    eventually(|| bad.usage().fault.is_some()).await;
    assert_eq!(fetch(&bad, "AT").await.unwrap_err().to_string(), "countries, line 2: a quote opens and never closes");
}
