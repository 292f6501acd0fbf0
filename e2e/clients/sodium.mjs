// Logs in by server relief with libsodium.js: node sodium.mjs ISSUER NAME PASSWORD
import sodium from "libsodium-wrappers-sumo";

const [issuer, username, password] = process.argv.slice(2);
await sodium.ready;
const { service } = await (await fetch(`${issuer}/api/relief/params`)).json();
const salt = sodium.crypto_generichash(sodium.crypto_pwhash_SALTBYTES, `${service}\0${username}`, null);
const hash = sodium.crypto_pwhash(32, password, salt, sodium.crypto_pwhash_OPSLIMIT_MODERATE,
  sodium.crypto_pwhash_MEMLIMIT_MODERATE, sodium.crypto_pwhash_ALG_ARGON2ID13);
const body = JSON.stringify({ username, hash: sodium.to_base64(hash) });
console.log(await (await fetch(`${issuer}/api/relief/login`, { method: "POST", body })).text());
