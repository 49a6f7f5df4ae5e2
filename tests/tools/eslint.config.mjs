// Copied beside the installed tools, so that it can import them.
import js from "@eslint/js";

const readonly = (names) => Object.fromEntries(names.split(" ").map((name) => [name, "readonly"]));

export default [
  js.configs.recommended,
  {
    languageOptions: {
      globals: readonly(
        "AbortSignal confirm document DOMParser fetch getSelection HTMLElement HTMLFormElement HTMLInputElement location navigator setTimeout",
      ),
    },
  },
  { files: ["tests/**/*.mjs"], languageOptions: { globals: readonly("console process URL") } },
];
